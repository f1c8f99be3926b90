// Joseph's projector and its transpose. Both gather: no atomics, and the same bits on every run.
//
// Each reads a copy of its input, laid out as kernels.hpp says. In a batch, one load serves a pack
// of slices. A slice takes the same steps alone and in a pack, so its bits are the same too.
#pragma once

#include "cuda/weights.cuh"

namespace ihqsp::cuda {

// kept = image + weight * earlier, with a weight for each slice of a pack. A null `earlier` is 0.
// With a null `kept`, it is the image itself.
template <int kSlices>
struct Blend {
  const float* image;
  const float* earlier;
  float weights[kSlices];
  float* kept;
};

// Writes the padded images of pack blockIdx.z, and their transposes, in a grid of square tiles.
template <int kSlices>
__device__ inline void write_lines(Stack stack, const Blend<kSlices>& blend, float* lines) {
  __shared__ Floats<kSlices> tile[kTileWidth][kTileWidth + 1];  // the pitch avoids bank conflicts
  constexpr int kTurns = kTileWidth / kTileHeight;
  const int size = stack.size, side = size + kLinePadding, first_slice = blockIdx.z * kSlices;
  const int top = blockIdx.y * kTileWidth, left = blockIdx.x * kTileWidth, x = threadIdx.x;
  const auto for_each_pixel = [&](auto visit) {
#pragma unroll
    for (int slot = 0; slot < kSlices; ++slot) {
      const int64_t start = int64_t{first_slice + slot} * (size * size);
#pragma unroll
      for (int turn = 0; turn < kTurns; ++turn) {
        const int row = top + turn * kTileHeight + threadIdx.y - 1, column = left + x - 1;
        const bool inside = row >= 0 && row < size && column >= 0 && column < size;
        if (inside && first_slice + slot < stack.slices)
          visit(turn, slot, start + (row * size + column));
      }
    }
  };
  // All loads come before any use, so that they can be under way at once.
  Floats<kSlices> packs[kTurns] = {}, earlier[kTurns] = {};
  for_each_pixel([&](int turn, int slot, int64_t at) { packs[turn].at[slot] = blend.image[at]; });
  if (blend.earlier) {
    for_each_pixel(
        [&](int turn, int slot, int64_t at) { earlier[turn].at[slot] = blend.earlier[at]; });
  }
  if (blend.kept) {
    for_each_pixel([&](int turn, int slot, int64_t at) {
      float& value = packs[turn].at[slot];
      blend.kept[at] = value = fmaf(blend.weights[slot], earlier[turn].at[slot], value);
    });
  }
  auto* padded = reinterpret_cast<Floats<kSlices>*>(lines) + slice_start(2 * side * side);
#pragma unroll
  for (int turn = 0; turn < kTurns; ++turn) {
    const int y = turn * kTileHeight + threadIdx.y;
    tile[y][x] = packs[turn];
    if (top + y < side && left + x < side) padded[(top + y) * side + left + x] = packs[turn];
  }
  __syncthreads();
#pragma unroll
  for (int turn = 0; turn < kTurns; ++turn) {
    const int y = turn * kTileHeight + threadIdx.y;
    if (left + y < side && top + x < side) padded[(side + left + y) * side + top + x] = tile[x][y];
  }
}

IHQSP_KERNEL lines_kernel(Stack stack, const float* __restrict__ image, float* __restrict__ lines) {
  write_lines<1>(stack, {image, nullptr, {}, nullptr}, lines);
}

IHQSP_KERNEL lines_pack_kernel(Stack stack, const float* __restrict__ image,
                               float* __restrict__ lines) {
  write_lines<kPackSlices>(stack, {image, nullptr, {}, nullptr}, lines);
}

// Leaves one ray's values in pack blockIdx.z, for the back-projector.
template <int kSlices>
__device__ inline void write_ray(const ProjectorPlan& plan, int ray_index, PackedRay ray,
                                 Floats<kSlices> values, float* ray_values) {
  for (float& value : values.at) value *= ray.step * plan.step_mm;
  if constexpr (kSlices == 1) {
    ray.step = values.at[0];
    reinterpret_cast<PackedRay*>(ray_values)[ray_index] = ray;
  } else {
    const int64_t start = slice_start(plan.detector.views * plan.detector.cells);
    reinterpret_cast<Floats<kSlices>*>(ray_values)[start + ray_index] = values;
  }
}

// One thread a ray.
IHQSP_KERNEL ray_values_kernel(ProjectorPlan plan, int slices, const float* __restrict__ sinogram,
                               float* __restrict__ ray_values) {
  const int rays = plan.detector.views * plan.detector.cells;
  const int ray_index = blockIdx.x * kBlockThreads + thread_in_block();
  if (ray_index >= rays) return;
  const PackedRay ray = plan.rays[ray_index];
  if (slices == 1) return write_ray<1>(plan, ray_index, ray, {sinogram[ray_index]}, ray_values);
  Floats<kPackSlices> values = {};
#pragma unroll
  for (int slot = 0; slot < kPackSlices; ++slot) {
    const int64_t slice = blockIdx.z * kPackSlices + slot;
    if (slice < slices) values.at[slot] = sinogram[slice * rays + ray_index];
  }
  write_ray(plan, ray_index, ray, values, ray_values);
}

// Neighbouring views read much the same pixels, so a block takes several, to share them in the
// cache. The warps of one view take the lines in turn, so that one slice can fill a large GPU.
constexpr int kWarpsPerView = 2;
constexpr int kViewsPerBlock = kTileHeight / kWarpsPerView;

// One warp's part of the sums along its rays. They are on one line at a time, so reads coalesce.
template <int kSlices>
__device__ inline Floats<kSlices> sum_lines(const PackedRay& ray, LineRange range, int size,
                                            const float* lines) {
  const int side = size + kLinePadding, first = range.first + threadIdx.y % kWarpsPerView;
  const auto* padded = opaque(reinterpret_cast<const Floats<kSlices>*>(lines) +
                              slice_start(2 * side * side) + (ray.transposed != 0) * side * side);
  float centred = first - 0.5f * (size - 1);
  unsigned start = (first + 1) * side;
  Floats<kSlices> sums = {};
#pragma unroll 4
  for (int line = first; line < range.end; line += kWarpsPerView) {
    const Split place = split(crossing(ray, centred));
    // A place beyond either end of the line takes the two zeros that follow it.
    const Floats<kSlices>* near = padded + (start + min(place.whole + 1, size + 1u));
    const Floats<kSlices> low = near[0], high = near[1];
#pragma unroll
    for (int slot = 0; slot < kSlices; ++slot) {
      sums.at[slot] = fmaf(1 - place.fraction, low.at[slot], sums.at[slot]);
      sums.at[slot] = fmaf(place.fraction, high.at[slot], sums.at[slot]);
    }
    centred += kWarpsPerView;
    start += kWarpsPerView * side;
  }
  return sums;
}

// ray_weights * (A image - measured), where either of the two may be null.
struct Projection {
  const float* measured;
  const float* ray_weights;
  float* output;
  bool as_ray_values;  // for the back-projector, and not as a sinogram
};

template <int kSlices>
__device__ inline void project_lines(const ProjectorPlan& plan, Stack stack, const float* lines,
                                     const Projection& wanted) {
  __shared__ Floats<kSlices> parts[kTileHeight][kTileWidth];
  const int views = plan.detector.views, cells = plan.detector.cells;
  const int view = blockIdx.y * kViewsPerBlock + threadIdx.y / kWarpsPerView;
  const int cell = blockIdx.x * kTileWidth + threadIdx.x, ray_index = view * cells + cell;
  const bool exists = view < views && cell < cells;
  PackedRay ray = {};
  if (exists) {
    ray = plan.rays[ray_index];
    const LineRange range = plan.lines[view * gridDim.x + blockIdx.x];
    parts[threadIdx.y][threadIdx.x] = sum_lines<kSlices>(ray, range, stack.size, lines);
  }
  __syncthreads();
  if (!exists || threadIdx.y % kWarpsPerView != 0) return;
  Floats<kSlices> values = {};
#pragma unroll
  for (int slot = 0; slot < kSlices; ++slot) {
    const int64_t slice = blockIdx.z * kSlices + slot, index = slice * (views * cells) + ray_index;
    if (slice >= stack.slices) break;
    float sum = 0;
    for (int part = 0; part < kWarpsPerView; ++part) {
      sum += parts[threadIdx.y + part][threadIdx.x].at[slot];
    }
    sum = fmaf(sum, ray.step * plan.step_mm, wanted.measured ? -wanted.measured[index] : 0);
    values.at[slot] = wanted.ray_weights ? sum * wanted.ray_weights[index] : sum;
    if (!wanted.as_ray_values) wanted.output[index] = values.at[slot];
  }
  if (wanted.as_ray_values) write_ray(plan, ray_index, ray, values, wanted.output);
}

IHQSP_KERNEL project_kernel(ProjectorPlan plan, Stack stack, const float* lines,
                            Projection wanted) {
  project_lines<1>(plan, stack, lines, wanted);
}

IHQSP_KERNEL project_pack_kernel(ProjectorPlan plan, Stack stack, const float* lines,
                                 Projection wanted) {
  project_lines<kPackSlices>(plan, stack, lines, wanted);
}

// In any view. It is the same in all lanes, so that they take the same branch.
__device__ inline float least_depth_of_warp(const Detector& detector, const Pixel& pixel) {
  const int left = pixel.column - threadIdx.x, right = min(left + kTileWidth, pixel.size) - 1;
  const int outermost = min(left, pixel.size - 1 - right);
  return 1 - PixelPlace(detector, pixel.size, pixel.row, outermost).radius();
}

// The back-projection at one pixel, of the kSlices slices that blockIdx.z counts.
template <int kSlices>
class RaySums {
 public:
  __device__ RaySums(const ProjectorPlan& plan, int slices, const float* ray_values,
                     const Pixel& pixel)
      : share_of_(pixel.size, pixel.row, pixel.column),
        cells_(plan.detector.cells),
        rays_(kSlices == 1 ? reinterpret_cast<const PackedRay*>(ray_values) : plan.rays) {
    const Detector& detector = plan.detector;
    if constexpr (kSlices > 1) {
#pragma unroll
      for (int pack = 0; pack < kPacks; ++pack) {
        // Past the batch's end, the last pack is read again.
        const int64_t number = min(blockIdx.z * kPacks + pack, (slices - 1u) / kPackSlices);
        packs_[pack] = opaque(reinterpret_cast<const Floats<kPackSlices>*>(ray_values) +
                              number * (detector.views * detector.cells));
      }
    }
    const PixelPlace place(detector, pixel.size, pixel.row, pixel.column);
    if (detector.cells < kFixedTaps) {
      add_views<0>(detector, detector.curved, place);
    } else if (detector.curved) {
      add_views<kFixedTaps>(detector, true, place);
    } else if (least_depth_of_warp(detector, pixel) <= plan.near_depth) {
      add_views<kFixedTaps>(detector, false, place);
    } else {
      add_far_views(detector, place);
    }
  }

  __device__ float operator[](int slot) const { return sums_[slot]; }

 private:
  static constexpr int kPacks = tiles(kSlices, kPackSlices);

  __device__ void add(int first, int tap) {
    const PackedRay ray = (rays_ + first)[tap];
    const float share = share_of_(ray);
    if constexpr (kSlices == 1) {
      sums_[0] = fmaf(share, ray.step, sums_[0]);
    } else {
#pragma unroll
      for (int pack = 0; pack < kPacks; ++pack) {
        const Floats<kPackSlices> values = (packs_[pack] + first)[tap];
        float* sums = sums_ + pack * kPackSlices;
        for (int slot = 0; slot < kPackSlices; ++slot) {
          sums[slot] = fmaf(share, values.at[slot], sums[slot]);
        }
      }
    }
  }

  // Adds the first kTaps rays that may touch the pixel, with no branch: one that misses has no
  // share. It returns the ray that follows them.
  template <int kTaps>
  __device__ int add_taps(int start, const Sighting& low) {
    const int first = start + first_cell(low.cell, cells_ - kTaps);
#pragma unroll
    for (int tap = 0; tap < kTaps; ++tap) add(first, tap);
    return first + kTaps;
  }

  template <int kTaps>
  __device__ void add_views(const Detector& detector, bool curved, const PixelPlace& place) {
#pragma unroll 1
    for (int number = 0; number < detector.views; ++number) {
      const View view = detector.view_table[number];
      const int start = number * detector.cells;
      const Sighting low = place.sight(view, curved, view.reach_cells);
      const int next = add_taps<kTaps>(start, low);
      if (kTaps > 0 && place.depth(view) > view.near_depth) continue;
      const int last = start + last_cell(far_end(view, low), cells_ - 1);
#pragma unroll 1
      for (int index = next; index <= last; ++index) add(index, 0);
    }
  }

  // The same where no view has further rays. The loads of several can be under way at once.
  __device__ void add_far_views(const Detector& detector, const PixelPlace& place) {
    [[maybe_unused]] constexpr int kViewsAtOnce = kSlices == 1 ? 3 : 1;
#pragma unroll kViewsAtOnce
    for (int number = 0; number < detector.views; ++number) {
      const View view = detector.view_table[number];
      const Sighting low = place.sight(view, false, view.reach_cells);
      add_taps<kFixedTaps>(number * detector.cells, low);
    }
  }

  PixelShares share_of_;
  float cells_;
  const PackedRay* rays_;
  const Floats<kPackSlices>* packs_[kPacks];
  float sums_[kSlices] = {};
};

template <int kSlices>
__device__ inline void backproject_rays(const ProjectorPlan& plan, Stack stack,
                                        const float* ray_values, float* image) {
  Pixel pixel(stack.size);
  if (!pixel.inside()) return;
  const RaySums<kSlices> sums(plan, stack.slices, ray_values, pixel);
#pragma unroll
  for (int slot = 0; slot < kSlices; ++slot) {
    pixel.slice = blockIdx.z * kSlices + slot;
    if (pixel.slice < stack.slices) image[pixel.index()] = sums[slot];
  }
}

IHQSP_KERNEL backproject_kernel(ProjectorPlan plan, Stack stack, const float* ray_values,
                                float* image) {
  backproject_rays<1>(plan, stack, ray_values, image);
}

IHQSP_KERNEL backproject_pack_kernel(ProjectorPlan plan, Stack stack, const float* ray_values,
                                     float* image) {
  backproject_rays<kPackSlices>(plan, stack, ray_values, image);
}

IHQSP_KERNEL backproject_two_packs_kernel(ProjectorPlan plan, Stack stack, const float* ray_values,
                                          float* image) {
  backproject_rays<2 * kPackSlices>(plan, stack, ray_values, image);
}

}  // namespace ihqsp::cuda

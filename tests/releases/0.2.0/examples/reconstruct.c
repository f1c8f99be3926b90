/* Reconstructs a file of scans one by one, as a scanner's software would.
 *
 *   reconstruct MODEL.onnx SINOGRAMS.raw IMAGES.raw
 *
 * The raw files are float32. A scan is [views][cells], and its image is [size][size].
 * For a cone beam, they are [rows][views][cells] and [slices][size][size]. */
#include <ihqsp.h>
#include <stdio.h>
#include <stdlib.h>

/* Returns NULL, or what went wrong. */
static const char* reconstruct_all(ihqsp_reconstructor* reconstructor, FILE* input, FILE* output) {
  ihqsp_shapes shapes;
  ihqsp_cone_shapes cone;
  if (ihqsp_get_shapes(reconstructor, &shapes) != IHQSP_OK ||
      ihqsp_get_cone_shapes(reconstructor, &cone) != IHQSP_OK) {
    return ihqsp_last_error();
  }
  const size_t rays = (cone.rows ? cone.rows : 1) * shapes.views * shapes.cells;
  const size_t pixels = (cone.rows ? cone.slices : 1) * shapes.image_size * shapes.image_size;
  float* sinogram = malloc(rays * sizeof(float));
  float* image = malloc(pixels * sizeof(float));
  const char* problem = sinogram && image ? NULL : "out of memory";

  for (size_t scan = 0; !problem; ++scan) {
    const size_t bytes = fread(sinogram, 1, rays * sizeof(float), input);
    if (bytes == 0 && scan > 0 && feof(input)) break;
    if (bytes != rays * sizeof(float)) {
      problem = "the input does not hold whole scans of this scanner";
    } else if (ihqsp_reconstruct(reconstructor, sinogram, rays, image, pixels) != IHQSP_OK) {
      problem = ihqsp_last_error();
    } else if (fwrite(image, sizeof(float), pixels, output) != pixels) {
      problem = "cannot write the images";
    }
  }
  free(sinogram);
  free(image);
  return problem;
}

static const char* reconstruct_file(ihqsp_reconstructor* reconstructor, const char* source,
                                    const char* target) {
  FILE* input = fopen(source, "rb");
  if (!input) return "cannot open the sinograms";
  FILE* output = fopen(target, "wbx");
  const char* problem = "cannot create the images; name a file that does not exist yet";
  if (output) {
    problem = reconstruct_all(reconstructor, input, output);
    if (fclose(output) != 0 && !problem) problem = "cannot write the images";
    if (problem) remove(target);
  }
  fclose(input);
  return problem;
}

int main(int count, char** arguments) {
  if (count != 4) {
    fputs("usage: reconstruct MODEL.onnx SINOGRAMS.raw IMAGES.raw\n", stderr);
    return 2;
  }
  ihqsp_options options = IHQSP_DEFAULT_OPTIONS;
  options.backend = IHQSP_BACKEND_CPU;
  ihqsp_reconstructor* reconstructor;
  const char* problem = ihqsp_open(arguments[1], &options, &reconstructor) == IHQSP_OK
                            ? reconstruct_file(reconstructor, arguments[2], arguments[3])
                            : ihqsp_last_error();
  ihqsp_timings timings;
  if (problem) {
    fprintf(stderr, "reconstruct: %s\n", problem);
  } else if (ihqsp_get_timings(reconstructor, &timings) == IHQSP_OK) {
    printf("ihqsp %s: opened in %.0f ms, then %.0f ms a slice\n", ihqsp_version(),
           1e3 * timings.open_s, 1e3 * timings.all_calls_s / (double)timings.slices);
  }
  ihqsp_close(reconstructor);
  return problem != NULL;
}

// The custom operators: names, attributes and shapes, shared by every runtime and device.
#pragma once

#include <cstdint>
#include <optional>
#include <span>
#include <string_view>
#include <vector>

#include "core/cone.hpp"
#include "core/fbp_tables.hpp"
#include "core/geometry.hpp"

namespace ihqsp {

inline constexpr const char* kOpDomain = "ihqsp";
// Conjugate gradients divide by no less than this, so that a solved system stays solved.
inline constexpr float kSmallestDivisor = 1e-30f;

// W is one undecimated level of the piecewise-linear framelet with a periodic boundary. With
// h0 = [1, 2, 1]/4, h1 = sqrt(2) [1, 0, -1]/4 and h2 = [-1, 2, -1]/4, band 3i + j - 1 is
//   sum over a, b in 0..2 of hi[a] * hj[b] * image[row + a - 1][column + b - 1].
enum class Op {
  project,           // A image
  backproject,       // A' sinogram
  fbp,               // see FbpTables
  framelet,          // W image
  framelet_adjoint,  // W' bands
  lp_prox,           // (bands, tau): see ProxConstants
  framelet_prox,     // (image, tau): W' prox(W image)
  // (start, f, d, prior, gamma): conjugate gradients from `start`, slice by slice, on
  //   (A' diag(d) A + gamma W'W) u = A' diag(d) f + gamma prior
  cg_solve,
  // The same for one scan of a cone beam; see cone.hpp and orbit.hpp. Each has three names: for a
  // circle (Cone), with heights_mm (Helix), and with view_vectors (Orbit).
  cone_project,
  cone_backproject,
  fdk,
  cone_cg_solve,  // one solve over the volume, with W'W in each slice's plane
};

// Every tensor is float32, contiguous and of rank 4.
enum class Tensor {
  image,          // [batch, 1, size, size]
  sinogram,       // [batch, 1, views, cells]
  bands,          // [batch, 8, size, size]
  scalar,         // [batch, 1, 1, 1]
  volume,         // [slices, 1, size, size]
  projections,    // [rows, 1, views, cells]
  volume_scalar,  // [1, 1, 1, 1]
};

enum class AttributeType { integer, real, reals };

struct AttributeSpec {
  const char* name;
  AttributeType type;
};

struct OpSpec {
  Op op;
  const char* name;
  std::vector<Tensor> inputs;
  Tensor output;
  std::vector<AttributeSpec> attributes;  // all required
};

const std::vector<OpSpec>& op_specs();
const OpSpec& find_op(std::string_view name);

// A runtime's view of one node's attributes. Each getter throws if the attribute is missing.
class AttributeSource {
 public:
  virtual ~AttributeSource() = default;
  virtual int64_t integer(const char* name) const = 0;
  virtual float real(const char* name) const = 0;
  virtual std::vector<float> reals(const char* name) const = 0;
};

using Shape = std::vector<int64_t>;

struct Extent {
  int64_t batch;
  int image_size;
};

// One operator with checked attributes. Whatever is malformed throws std::invalid_argument.
struct Node {
  Node(const OpSpec& op_spec, const AttributeSource& source);

  // Checks the inputs' shapes against each other and against the geometry.
  Extent check(std::span<const Shape> inputs) const;
  Shape shape_of(Tensor tensor, Extent extent) const;
  ConeGeometry cone() const { return {geometry.value(), axial.value(), orbit}; }

  const OpSpec* spec;
  std::optional<Geometry> geometry;  // of the orbit's plane, for a cone beam
  std::optional<Axial> axial;
  Orbit orbit;
  Window window = Window::ramp;
  float p = 1;
  int iterations = 0;
};

}  // namespace ihqsp

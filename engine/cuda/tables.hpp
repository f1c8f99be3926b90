// A geometry's tables on the current device.
#pragma once

#include <memory>

#include "core/cone.hpp"
#include "core/fbp_tables.hpp"
#include "core/geometry.hpp"
#include "core/orbit.hpp"
#include "cuda/kernels.hpp"

namespace ihqsp::cuda {

// Each result owns the device memory that it points to. Equal geometries share one projector.
std::shared_ptr<const ProjectorPlan> projector_plan(const Geometry& geometry);
std::shared_ptr<const FbpPlan> fbp_plan(const Geometry& geometry, const FbpTables& tables);
std::shared_ptr<const ConePlan> cone_plan(const ConeGeometry& cone);
std::shared_ptr<const FdkPlan> fdk_plan(const ConeGeometry& cone, const FbpTables& tables);
std::shared_ptr<const OrbitPlan> orbit_plan(const ConeGeometry& cone);
std::shared_ptr<const OrbitFdkPlan> orbit_fdk_plan(const ConeGeometry& cone, Window window);

}  // namespace ihqsp::cuda

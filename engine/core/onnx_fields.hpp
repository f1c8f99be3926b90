// Field numbers and enumerators in onnx.proto.
#pragma once

#include <cstdint>

namespace ihqsp {

inline constexpr int kModelGraph = 7, kModelMetadata = 14, kEntryKey = 1, kEntryValue = 2;
inline constexpr int kGraphNode = 1, kGraphInitializer = 5, kGraphInput = 11, kGraphOutput = 12,
                     kGraphValueInfo = 13;
inline constexpr int kTensorShape = 1, kTensorType = 2, kTensorName = 8, kTensorRawData = 9;
inline constexpr int kNodeInput = 1, kNodeOutput = 2, kNodeName = 3, kNodeType = 4,
                     kNodeAttribute = 5, kNodeDomain = 7;
inline constexpr int kAttributeName = 1, kAttributeFloat = 2, kAttributeInt = 3, kAttributeText = 4,
                     kAttributeGraph = 6, kAttributeFloats = 7, kAttributeInts = 8,
                     kAttributeType = 20;
inline constexpr int kValueName = 1, kValueType = 2, kTypeTensor = 1, kTypeShape = 2,
                     kShapeAxis = 1, kAxisLength = 1;
inline constexpr int64_t kFloat32 = 1, kInt64 = 7, kFloat16 = 10,
                         kFloat64 = 11;  // of TensorProto.DataType
inline constexpr int64_t kIntType = 2, kTextType = 3, kFloatsType = 6,
                         kIntsType = 7;  // of AttributeProto.AttributeType

}  // namespace ihqsp

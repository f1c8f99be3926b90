#include "tensorrt/fields.hpp"

#include <cstring>
#include <span>
#include <stdexcept>
#include <string>

namespace ihqsp::tensorrt {
namespace {

using nvinfer1::PluginField;
using nvinfer1::PluginFieldType;

const PluginField& find_field(std::span<const PluginField> fields, std::string_view name) {
  for (const PluginField& field : fields) {
    if (field.name && field.name == name) return field;
  }
  throw std::invalid_argument("the attribute " + std::string(name) + " is missing");
}

}  // namespace

std::vector<PluginField> declared_fields(const OpSpec& spec) {
  std::vector<PluginField> fields;
  for (const auto& [name, type] : spec.attributes) {
    // The ONNX parser hands over integers as INT32.
    const bool integer = type == AttributeType::integer;
    fields.emplace_back(name, nullptr,
                        integer ? PluginFieldType::kINT32 : PluginFieldType::kFLOAT32,
                        type == AttributeType::reals ? 0 : 1);
  }
  return fields;
}

Fields::Fields(const OpSpec& spec, const nvinfer1::PluginFieldCollection& given)
    : fields_(declared_fields(spec)), values_(fields_.size()) {
  const std::span sources(given.fields, given.nbFields > 0 ? given.nbFields : 0);
  for (size_t index = 0; index < fields_.size(); ++index) {
    PluginField& field = fields_[index];
    const PluginField& source = find_field(sources, field.name);
    const int32_t longest = field.length == 1 ? 1 : 12 * kMaxViews;
    if (source.type != field.type || !source.data || source.length < 1 || source.length > longest) {
      throw std::invalid_argument("the attribute " + std::string(field.name) +
                                  " has the wrong type or length");
    }
    void* copy = &values_[index].integer;
    if (field.type == PluginFieldType::kFLOAT32) {
      values_[index].reals.resize(source.length);
      copy = values_[index].reals.data();
    }
    static_assert(sizeof(float) == sizeof(int32_t));
    std::memcpy(copy, source.data, source.length * sizeof(float));  // an engine need not align it
    field.data = copy;
    field.length = source.length;
  }
  collection_.nbFields = static_cast<int32_t>(fields_.size());
  collection_.fields = fields_.data();
}

const Fields::Value& Fields::value(const char* name) const {
  return values_[&find_field(fields_, name) - fields_.data()];
}

int64_t Fields::integer(const char* name) const { return value(name).integer; }
float Fields::real(const char* name) const { return value(name).reals.at(0); }
std::vector<float> Fields::reals(const char* name) const { return value(name).reals; }

}  // namespace ihqsp::tensorrt

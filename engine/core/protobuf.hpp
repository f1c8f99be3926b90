// Just enough of the Protocol Buffers wire format to inspect and change a model before a runtime
// sees it.
#pragma once

#include <algorithm>
#include <cstdint>
#include <stdexcept>
#include <string>
#include <string_view>
#include <vector>

namespace ihqsp {

inline constexpr uint64_t kVarint = 0, kFixed64 = 1, kSized = 2, kFixed32 = 5;  // the wire types

inline void append_varint(std::string& message, uint64_t value) {
  for (; value >= 0x80; value >>= 7) message += static_cast<char>(value | 0x80);
  message += static_cast<char>(value);
}

inline void append_field(std::string& message, uint64_t number, int64_t value) {
  append_varint(message, number << 3 | kVarint);
  append_varint(message, static_cast<uint64_t>(value));
}

inline void append_field(std::string& message, uint64_t number, std::string_view bytes) {
  append_varint(message, number << 3 | kSized);
  append_varint(message, bytes.size());
  message += bytes;
}

// A view of one message's bytes. Whatever is malformed throws std::out_of_range.
class Message {
 public:
  explicit Message(std::string_view bytes) {
    while (!bytes.empty()) {
      const char* const start = bytes.data();
      const uint64_t tag = take_varint(bytes);
      Field field{tag >> 3, 0, {}, {}};
      if (const uint64_t type = tag & 7; type == kVarint) {
        field.integer = take_varint(bytes);
      } else if (type == kSized) {
        field.bytes = take(bytes, take_varint(bytes));
      } else if (type == kFixed32 || type == kFixed64) {
        field.bytes = take(bytes, type == kFixed32 ? 4 : 8);
      } else {
        throw std::out_of_range("an unknown wire type");
      }
      field.whole = {start, bytes.data()};
      fields_.push_back(field);
    }
  }

  std::vector<std::string_view> all(uint64_t number) const {
    std::vector<std::string_view> found;
    for (const Field& field : fields_) {
      if (field.number == number) found.push_back(field.bytes);
    }
    return found;
  }

  std::string_view bytes(uint64_t number) const { return last(number).bytes; }
  int64_t integer(uint64_t number) const { return static_cast<int64_t>(last(number).integer); }

  // A repeated field, packed or not.
  std::vector<int64_t> integers(uint64_t number) const {
    std::vector<int64_t> found;
    for (const Field& field : fields_) {
      if (field.number != number) continue;
      if (field.bytes.data() == nullptr) found.push_back(static_cast<int64_t>(field.integer));
      for (std::string_view packed = field.bytes; !packed.empty();) {
        found.push_back(static_cast<int64_t>(take_varint(packed)));
      }
    }
    return found;
  }

  std::string without(std::initializer_list<uint64_t> numbers) const {
    std::string rest;
    for (const Field& field : fields_) {
      if (std::ranges::count(numbers, field.number) == 0) rest += field.whole;
    }
    return rest;
  }

 private:
  struct Field {
    uint64_t number, integer;
    std::string_view bytes, whole;
  };

  static std::string_view take(std::string_view& rest, uint64_t count) {
    if (count > rest.size()) throw std::out_of_range("a truncated field");
    const std::string_view taken = rest.substr(0, count);
    rest.remove_prefix(count);
    return taken;
  }

  static uint64_t take_varint(std::string_view& rest) {
    uint64_t value = 0;
    for (int shift = 0; shift < 64; shift += 7) {
      const auto byte = static_cast<uint8_t>(take(rest, 1)[0]);
      value |= uint64_t{byte & 0x7Fu} << shift;
      if (byte < 0x80) return value;
    }
    throw std::out_of_range("an endless integer");
  }

  Field last(uint64_t number) const {
    for (auto field = fields_.rbegin(); field != fields_.rend(); ++field) {
      if (field->number == number) return *field;
    }
    return {number, 0, {}, {}};
  }

  std::vector<Field> fields_;
};

}  // namespace ihqsp

/* Finds equal keys with a hash table, in linear time. */
#include "internal.h"

int hdg_first_equal(int32_t count, const uint64_t *keys, int32_t *first) {
  int bits = 1;
  while (((size_t)1 << bits) < (size_t)count + (size_t)count / 4 + 1) bits++;
  const size_t mask = ((size_t)1 << bits) - 1;
  int32_t *table = calloc(mask + 1, sizeof(int32_t)); /* 1 + a position, or 0 if empty */
  if (!table) return HDG_NO_MEMORY;
  const uint64_t golden = 0x9E3779B97F4A7C15u;
  for (int32_t i = 0; i < count; i++) {
    if (i < count - 16) __builtin_prefetch(table + (keys[i + 16] * golden >> (64 - bits)));
    size_t slot = keys[i] * golden >> (64 - bits);
    while (table[slot] && keys[table[slot] - 1] != keys[i]) slot = (slot + 1) & mask;
    if (!table[slot]) table[slot] = i + 1;
    first[i] = table[slot] - 1;
  }
  free(table);
  return HDG_OK;
}

// Slots of a buffer that many threads fill. Atomic additions to one address take 14 ns each on an H100, so a counter
// has SHARD_COUNT shards, which own the slots in turn. Some slots below the last one therefore stay empty.

// Return a free slot, or -1 if its shard is full. `key` should be equal within a warp, and differ between warps.
INLINE Index reserve_slot(ShardedCounter& counter, Index key, Index capacity) {
    const Index shard = key & (SHARD_COUNT - 1);
    const Index index = increment_together(counter.counts + shard * SHARD_STRIDE) * SHARD_COUNT + shard;
    if (index >= capacity) counter.has_overflowed = true;
    return index < capacity ? index : -1;
}

// A loop may end at the first empty slot if its stride is a multiple of SHARD_COUNT.
INLINE bool is_filled(const ShardedCounter& counter, Index index, Index capacity) {
    return index < capacity && index / SHARD_COUNT < Index(counter.counts[index % SHARD_COUNT * SHARD_STRIDE]);
}

// The first SHARD_COUNT threads of a launch must call this.
INLINE void clear_counter(ShardedCounter& counter) {
    if (get_global_thread() < SHARD_COUNT) counter.counts[get_global_thread() * SHARD_STRIDE] = 0;
}

// The solve on a tree that is divided into chains; see chains.py. A thread eliminates all nodes of its chains but the
// last, and those are solved level by level. Each elimination is a star-mesh transform, which subtracts nothing.
//
// `TABLES` is the offset in `run.indices` of `Chains.tables`. The row `EXCHANGE` has three values for each chain.
// With many chains for each thread, the arrays are in global memory.
template <int CHAINS, int LENGTH, int LEVELS, int TABLES, int EXCHANGE> struct TreeSolver {
    static constexpr int ROUNDS = (CHAINS + THREADS - 1) / THREADS, LAST = LENGTH - 1;
    static constexpr int UNROLLED = ROUNDS <= 2 ? ROUNDS : 1;
    static constexpr int GROUND = 0, CURRENT = CHAINS, POTENTIAL = 2 * CHAINS;

    struct Chain {
        int index, level, parent, first_child, child_stop, slots[LENGTH];
        // A node's solution is `inverse` times its right side, plus `up` times the solution at the end of the parent
        // chain, plus `down` times that at the next node.
        double inverse[LENGTH], up[LENGTH], down[LENGTH], right[LENGTH];
        double ground, link, parent_ground, parent_right;  // of the last node; and what the others add to the parent
    } chains[ROUNDS];

    INLINE TreeSolver(const Run& run) {
#pragma unroll UNROLLED
        for (int round = 0; round < ROUNDS; round++) {
            Chain& chain = chains[round];
            chain.index = round * THREADS + threadIdx.x;
            const int* column = run.indices + TABLES + chain.index;
            const auto get = [&](int row) { return chain.index < CHAINS ? column[row * CHAINS] : -1; };
            chain.level = get(0), chain.parent = get(1), chain.first_child = get(2), chain.child_stop = get(3);
#pragma unroll
            for (int k = 0; k < LENGTH; k++) chain.slots[k] = get(4 + k);
        }
    }

    // Every factor is assigned, also for a missing node, so that none occupies a register between two steps.
    template <class Diagonal, class Link> INLINE void factor_chain(Chain& chain, Diagonal get_diagonal, Link get_link) {
        double ground = chain.parent_ground = 0, link = chain.slots[0] < 0 ? 0 : get_link(chain.slots[0]);
#pragma unroll
        for (int k = 0; k < LAST; k++) {
            const bool is_missing = chain.slots[k] < 0;
            const double next_link = chain.slots[k + 1] < 0 ? 0 : get_link(chain.slots[k + 1]);
            ground += is_missing ? 0 : get_diagonal(chain.slots[k]);
            chain.inverse[k] = compute_reciprocal(is_missing ? 1 : ground + link + next_link);
            chain.up[k] = link * chain.inverse[k], chain.down[k] = next_link * chain.inverse[k];
            chain.parent_ground = fma(chain.up[k], ground, chain.parent_ground);
            ground *= chain.down[k], link = is_missing ? next_link : link * chain.down[k];
        }
        chain.ground = ground + (chain.slots[LAST] < 0 ? 0 : get_diagonal(chain.slots[LAST]));
        chain.link = link, chain.inverse[LAST] = chain.up[LAST] = 0;
    }

    template <class Right> INLINE void eliminate_chain(Chain& chain, Right get_right) {
#pragma unroll
        for (int k = 0; k < LENGTH; k++) chain.right[k] = chain.slots[k] < 0 ? 0 : get_right(chain.slots[k]);
        chain.parent_right = 0;
#pragma unroll
        for (int k = 0; k < LAST; k++) {
            chain.parent_right = fma(chain.up[k], chain.right[k], chain.parent_right);
            chain.right[k + 1] = fma(chain.down[k], chain.right[k], chain.right[k + 1]);
        }
    }

    template <bool factors> INLINE void eliminate_end(Chain& chain, Member member) {
#pragma unroll 1
        for (int child = chain.first_child; child < chain.child_stop; child++) {
            if (factors) chain.ground += member.get<EXCHANGE>(GROUND + child);
            chain.right[LAST] += member.get<EXCHANGE>(CURRENT + child);
        }
        if (factors) {
            chain.inverse[LAST] = compute_reciprocal(chain.ground + chain.link);
            chain.up[LAST] = chain.link * chain.inverse[LAST];
            member.get<EXCHANGE>(GROUND + chain.index) = fma(chain.up[LAST], chain.ground, chain.parent_ground);
        }
        member.get<EXCHANGE>(CURRENT + chain.index) = fma(chain.up[LAST], chain.right[LAST], chain.parent_right);
    }

    INLINE double get_parent_potential(const Chain& chain, Member member) const {
        return chain.parent < 0 ? 0 : member.get<EXCHANGE>(POTENTIAL + chain.parent);
    }

    // Without `factors`, the matrix is that of the previous call. A thread passes only its own slots to the functions.
    template <bool factors, class Diagonal, class Link, class Right, class Result>
    INLINE void solve(Member member, Diagonal get_diagonal, Link get_link, Right get_right, Result set_result) {
#pragma unroll UNROLLED
        for (int round = 0; round < ROUNDS; round++) {
            if (factors) factor_chain(chains[round], get_diagonal, get_link);
            eliminate_chain(chains[round], get_right);
        }
#pragma unroll 1
        for (int level = LEVELS - 1; level >= 0; level--) {
#pragma unroll UNROLLED
            for (int round = 0; round < ROUNDS; round++)
                if (chains[round].level == level) eliminate_end<factors>(chains[round], member);
            if (level) synchronize();
        }
#pragma unroll 1
        for (int level = 0; level < LEVELS; level++) {
#pragma unroll UNROLLED
            for (int round = 0; round < ROUNDS; round++) {
                Chain& chain = chains[round];
                if (chain.level != level) continue;
                const double own = chain.inverse[LAST] * chain.right[LAST];
                chain.right[LAST] = fma(chain.up[LAST], get_parent_potential(chain, member), own);
                member.get<EXCHANGE>(POTENTIAL + chain.index) = chain.right[LAST];
            }
            if (level + 1 < LEVELS) synchronize();
        }
#pragma unroll UNROLLED
        for (int round = 0; round < ROUNDS; round++) {
            const Chain& chain = chains[round];
            const double parent = get_parent_potential(chain, member);
            double x = chain.right[LAST];
#pragma unroll
            for (int k = LAST; k >= 0; k--) {
                if (k < LAST) x = fma(chain.down[k], x, fma(chain.up[k], parent, chain.inverse[k] * chain.right[k]));
                if (chain.slots[k] >= 0) set_result(chain.slots[k], x);
            }
        }
    }
};

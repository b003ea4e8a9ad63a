// The solve of `BlockTreeSolve`, on the chains and the tables of tree.cuh, with 2x2 blocks in place of conductances.

struct Pair { double first, second; };
struct Block { double a, b, c, d; };  // by rows

INLINE Pair operator+(Pair x, Pair y) { return {x.first + y.first, x.second + y.second}; }
INLINE Block operator+(Block m, Block n) { return {m.a + n.a, m.b + n.b, m.c + n.c, m.d + n.d}; }
INLINE Pair operator*(Block m, Pair x) { return {m.a * x.first + m.b * x.second, m.c * x.first + m.d * x.second}; }
INLINE Block operator*(Block m, Block n) {
    return {m.a * n.a + m.b * n.c, m.a * n.b + m.b * n.d, m.c * n.a + m.d * n.c, m.c * n.b + m.d * n.d};
}
INLINE Block transpose(Block m) { return {m.a, m.c, m.b, m.d}; }
INLINE Block invert(Block m) {
    const double scale = 1 / (m.a * m.d - m.b * m.c);
    return {m.d * scale, -m.b * scale, -m.c * scale, m.a * scale};
}

struct NodeMatrix { Block ground, link; };

// The row `EXCHANGE` has a block and two pairs for each chain.
template <int CHAINS, int LENGTH, int LEVELS, int TABLES, int EXCHANGE> struct BlockTreeSolver {
    static constexpr int ROUNDS = (CHAINS + THREADS - 1) / THREADS, LAST = LENGTH - 1;
    static constexpr int GROUND = 0, CURRENT = 4 * CHAINS, POTENTIAL = 6 * CHAINS;
    enum { LEVEL, PARENT, FIRST_CHILD, CHILD_STOP, SLOTS };  // the rows of the tables

    // Eliminating the earlier nodes of a chain links a node to the end of the parent chain: by `from_parent` in its own
    // equation, and by `to_parent` in that of the end. `next` links it to the next node.
    struct Node {
        Block inverse, from_parent, to_parent, next;
        Pair right;
    };
    struct Chain {
        Node nodes[LENGTH];
        Block ground, parent_ground;  // of the last node; and what the others add to the parent
        Pair parent_right;
        int first;  // a shorter chain starts later
    } chains[ROUNDS];
    const int* tables;

    INLINE BlockTreeSolver(const Run& run) : tables(run.indices + TABLES) {}

    INLINE int get(int row, int chain) const { return tables[row * CHAINS + chain]; }

    template <class Value> INLINE Value& exchange(Member member, int start, int chain) const {
        return *(Value*)&member.get<EXCHANGE>(start + chain * int(sizeof(Value) / sizeof(double)));
    }

    template <class Function> INLINE void visit_chains(int level, Function function) {
#pragma unroll 1
        for (int index = threadIdx.x, round = 0; index < CHAINS; index += THREADS, round++)
            if (level < 0 || get(LEVEL, index) == level) function(chains[round], index);
    }

    template <class Matrix> INLINE void factor_chain(Chain& chain, int index, Matrix get_matrix) {
        for (chain.first = 0; get(SLOTS + chain.first, index) < 0;) chain.first++;
        const NodeMatrix first = get_matrix(get(SLOTS + chain.first, index));
        chain.ground = first.ground, chain.parent_ground = {};
        chain.nodes[chain.first].from_parent = chain.nodes[chain.first].to_parent = first.link;
        for (int k = chain.first; k < LAST; k++) {
            Node& node = chain.nodes[k];
            const NodeMatrix next = get_matrix(get(SLOTS + k + 1, index));
            node.next = next.link, node.inverse = invert(chain.ground + node.from_parent + node.next);
            const Block fraction = node.inverse * chain.ground;
            chain.parent_ground = chain.parent_ground + node.to_parent * fraction;
            chain.ground = next.ground + node.next * fraction;
            chain.nodes[k + 1].from_parent = node.next * node.inverse * node.from_parent;
            chain.nodes[k + 1].to_parent = node.to_parent * node.inverse * node.next;
        }
    }

    // Without `factors`, the matrix is that of the previous call. A thread passes only its own slots to the functions.
    template <bool factors, bool is_transposed, class Matrix, class Right, class Result>
    INLINE void solve(Member member, Matrix get_matrix, Right get_right, Result set_result) {
        const auto inverse = [](const Node& x) { return is_transposed ? transpose(x.inverse) : x.inverse; };
        const auto to_parent = [](const Node& x) { return is_transposed ? transpose(x.from_parent) : x.to_parent; };
        const auto from_parent = [](const Node& x) { return is_transposed ? transpose(x.to_parent) : x.from_parent; };
        const auto get_parent_potential = [&](int index) {
            return get(PARENT, index) < 0 ? Pair{} : exchange<Pair>(member, POTENTIAL, get(PARENT, index));
        };

        visit_chains(-1, [&](Chain& chain, int index) {
            if (factors) factor_chain(chain, index, get_matrix);
            Pair carried = chain.parent_right = {};
            for (int k = chain.first; k < LAST; k++) {
                Node& node = chain.nodes[k];
                const Pair partial = inverse(node) * (node.right = get_right(get(SLOTS + k, index)) + carried);
                chain.parent_right = chain.parent_right + to_parent(node) * partial, carried = node.next * partial;
            }
            chain.nodes[LAST].right = get_right(get(SLOTS + LAST, index)) + carried;
        });
        for (int level = LEVELS - 1; level >= 0; level--) {
            visit_chains(level, [&](Chain& chain, int index) {
                Node& end = chain.nodes[LAST];
                for (int child = get(FIRST_CHILD, index); child < get(CHILD_STOP, index); child++) {
                    if (factors) chain.ground = chain.ground + exchange<Block>(member, GROUND, child);
                    end.right = end.right + exchange<Pair>(member, CURRENT, child);
                }
                if (factors) {
                    end.inverse = invert(chain.ground + end.from_parent);
                    const Block load = end.to_parent * (end.inverse * chain.ground);
                    exchange<Block>(member, GROUND, index) = chain.parent_ground + load;
                }
                const Pair current = to_parent(end) * (inverse(end) * end.right);
                exchange<Pair>(member, CURRENT, index) = chain.parent_right + current;
            });
            synchronize();
        }
        for (int level = 0; level < LEVELS; level++) {
            visit_chains(level, [&](Chain& chain, int index) {
                const Node& end = chain.nodes[LAST];
                const Pair right = end.right + from_parent(end) * get_parent_potential(index);
                exchange<Pair>(member, POTENTIAL, index) = inverse(end) * right;
            });
            synchronize();
        }
        visit_chains(-1, [&](Chain& chain, int index) {
            const Pair parent = get_parent_potential(index);
            Pair x = exchange<Pair>(member, POTENTIAL, index);
            for (int k = LAST; k >= chain.first; k--) {
                const Node& node = chain.nodes[k];
                if (k < LAST) x = inverse(node) * (node.right + from_parent(node) * parent + node.next * x);
                set_result(get(SLOTS + k, index), x);
            }
        });
    }
};

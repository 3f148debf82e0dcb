/* Products with a stencil, and transfers between grids, on two or three axes.
   Included once for each precision T.

   Loops run over the flattened nodes. A neighbour beyond the end of a row is then some node of
   another row, which does no harm: the entry for an edge that leaves the box is zero. */

typedef T NAME(vector) __attribute__((vector_size(VECTOR_BYTES)));
typedef BITS NAME(bits) __attribute__((vector_size(VECTOR_BYTES)));
#define WIDTH ((index_t)(VECTOR_BYTES / sizeof(T)))

HELPER NAME(vector) NAME(load)(const T *from, int magnitude)
{
    NAME(vector) value, zero = {0};
    memcpy(&value, from, sizeof value);
    IN_REGISTER(value);
    return magnitude ? (NAME(vector))((NAME(bits))value & ~(NAME(bits))(-zero)) : value;
}

/* For at least WIDTH nodes from `at`, take the neighbours in the planes `first` to `last` beside
   them. `own` gets each node's terms but those of the column before it, which are left in `next` by
   the node before: so each entry is loaded once per row. */
HELPER void NAME(terms)(const Box *box, const T *stencil, const T *x, index_t at, index_t count,
                        int first, int last, T *restrict own, T *restrict next, int magnitudes)
{
    const index_t size = box->size, row = box->m[2], plane = box->m[1] * row;
    for (index_t done = 0; done < count; done += WIDTH) {
        index_t i = LEAST(done, count - WIDTH); /* the last vector overlaps the one before */
        NAME(vector) here = {0}, ahead = {0}, behind = {0};
        UNROLLED(p, first, last + 1) UNROLLED(j, -1, 2) {
            const T *s = stencil + (4 * !!p + 2 * !!j) * size + at - (p < 0) * plane - (j < 0) * row;
            const T *v = x + at + p * plane + j * row;
            NAME(vector) node = NAME(load)(s + i, magnitudes);
            NAME(vector) edge = NAME(load)(s + size + i, magnitudes);
            if (magnitudes) {
                here += node + edge;
                behind += edge;
            } else {
                NAME(vector) value = NAME(load)(v + i, 0);
                here += node * value;
                behind += edge * value;
                ahead += edge * NAME(load)(v + i + 1, 0);
            }
        }
        here += ahead;
        memcpy(own + i, &here, sizeof here);
        memcpy(next + i, &behind, sizeof behind);
    }
}

/* All terms of a node so near an end of the arrays that some neighbours lie beyond it. */
HELPER T NAME(checked_terms)(const Box *box, const T *stencil, const T *x, index_t node,
                             int magnitudes)
{
    const index_t size = box->size, row = box->m[2], plane = box->m[1] * row;
    T sum = 0;
    for (int p = -(box->ndim == 3); p <= (box->ndim == 3); p++)
        UNROLLED(j, -1, 2) UNROLLED(k, -1, 2) {
            index_t from = node - (p < 0) * plane - (j < 0) * row - (k < 0);
            index_t to = node + p * plane + j * row + k;
            if (from >= 0 && to >= 0 && to < size) {
                T entry = stencil[(4 * !!p + 2 * !!j + !!k) * size + from];
                sum += magnitudes ? MOST(entry, -entry) : entry * x[to];
            }
        }
    return sum;
}

/* Work on each plane from its first free node to its last, a block at a time. `out` is not x. */
HELPER void NAME(sweep)(const Box *box, const Range *free, const T *stencil, const T *x, const T *b,
                        const T *damping, T *restrict out, enum Sweep what)
{
    const index_t size = box->size, row = box->m[2], plane = box->m[1] * row;
    const index_t begin = free->lo[0] * plane + free->lo[1] * row + free->lo[2];
    const index_t end = (free->hi[0] - 1) * plane + (free->hi[1] - 1) * row + free->hi[2];
    const int magnitudes = what == MAGNITUDES;
    enum { BLOCK = 512 };
    T own[BLOCK] __attribute__((aligned(64))), next[BLOCK] __attribute__((aligned(64)));
    if (free->lo[0] == free->hi[0] || free->lo[1] == free->hi[1] || free->lo[2] == free->hi[2]) {
        memset(out, 0, size * sizeof(T));
        return;
    }
    const index_t span = end - begin - (free->hi[0] - 1 - free->lo[0]) * plane;
    memset(out, 0, begin * sizeof(T));
    for (index_t start = begin, stop = begin + span, count; start < end; start += count) {
        /* The planes beside this node that exist, and the nodes for which all of theirs do. */
        int first = -(start >= plane), last = start < size - plane;
        index_t from = row + 1 - first * plane, to = size - last * plane - row - 1;
        count = LEAST(LEAST(stop, to) - start, BLOCK - 1);
        if (start < from || count + 1 < WIDTH) {
            count = 1;
            own[1] = NAME(checked_terms)(box, stencil, x, start, magnitudes);
            next[0] = 0;
        } else {
#define TERMS(a, b) NAME(terms)(box, stencil, x, start - 1, count + 1, a, b, own, next, magnitudes)
            first ? last ? TERMS(-1, 1) : TERMS(-1, 0) : last ? TERMS(0, 1) : TERMS(0, 0);
#undef TERMS
        }
        for (index_t i = 0, at = start; i < count; i++, at++) {
            T sum = own[i + 1] + next[i];
            out[at] = what == RESIDUAL ? b[at] - sum
                      : what == SMOOTH ? x[at] + damping[at] * (b[at] - sum)
                                       : sum;
        }
        if (start + count == stop && stop < end) {
            memset(out + stop, 0, (plane - span) * sizeof(T));
            count += plane - span;
            stop += plane;
        }
    }
    memset(out + end, 0, (size - end) * sizeof(T));
}

#undef WIDTH

HELPER void NAME(clear_fixed)(const Box *box, const Range *free, T *x)
{
    const index_t *m = box->m;
    for (index_t p = 0; p < m[0]; p++)
        for (index_t j = 0; j < m[1]; j++) {
            T *row = x + (p * m[1] + j) * m[2];
            if (p < free->lo[0] || p >= free->hi[0] || j < free->lo[1] || j >= free->hi[1])
                memset(row, 0, m[2] * sizeof(T));
            if (free->lo[2])
                row[0] = 0;
            if (free->hi[2] < m[2])
                row[m[2] - 1] = 0;
        }
}

/* out = A x, b - A x or the sums of |A|, on the free nodes, and 0 on the others. */
KERNEL void NAME(product)(const Box *box, const Range *free, const T *stencil, const T *x,
                          const T *b, T *out, enum Sweep what)
{
    if (what == RESIDUAL)
        NAME(sweep)(box, free, stencil, x, b, NULL, out, RESIDUAL);
    else if (what == MAGNITUDES)
        NAME(sweep)(box, free, stencil, x, NULL, NULL, out, MAGNITUDES);
    else
        NAME(sweep)(box, free, stencil, x, NULL, NULL, out, PRODUCT);
    NAME(clear_fixed)(box, free, out);
}

HELPER void NAME(under_hat)(const T *restrict in, Hat hat, index_t size, T *restrict out)
{
    const T *at = in + hat.centre * size, l = hat.left, r = hat.right;
    const T *before = l ? at - size : at, *after = r ? at + size : at;
    for (index_t i = 0; i < size; i++)
        out[i] = at[i] + l * before[i] + r * after[i];
}

/* out = P' r. `work` holds one plane and one row. */
KERNEL void NAME(restriction)(const Box *fine, const T *r, const Box *coarse, T *out, T *work)
{
    const index_t *m = fine->m, *n = coarse->m, plane = m[1] * m[2], end = regular_end(m[2], n[2]);
    T *row = work, *merged = work + m[2];
    for (index_t p = 0; p < n[0]; p++) {
        if (m[0] > 1)
            NAME(under_hat)(r, hat_at(m[0], n[0], p), plane, merged);
        for (index_t j = 0; j < n[1]; j++, out += n[2]) {
            NAME(under_hat)(m[0] > 1 ? merged : r, hat_at(m[1], n[1], j), m[2], row);
            NAME(under_hat)(row, hat_at(m[2], n[2], 0), 1, out);
#pragma GCC ivdep
            for (index_t i = 1; i < end; i++)
                out[i] = row[2 * i] + (T)0.5 * (row[2 * i - 1] + row[2 * i + 1]);
            for (index_t i = end; i < n[2]; i++)
                NAME(under_hat)(row, hat_at(m[2], n[2], i), 1, out + i);
        }
    }
}

/* Interpolate one coarse plane to the fine nodes of a plane. */
HELPER void NAME(refine_plane)(const T *restrict in, const index_t *m, const index_t *n,
                               T *restrict out)
{
    const index_t pairs = m[2] == n[2] ? 0 : (m[2] - 1) / 2;
    for (index_t j = 0; j < n[1]; j++, in += n[2]) {
        Hat hat = hat_at(m[1], n[1], j);
        T *row = out + hat.centre * m[2];
        for (index_t i = 0; i < pairs; i++) {
            row[2 * i] = in[i];
            row[2 * i + 1] = (T)0.5 * (in[i] + in[i + 1]);
        }
        for (index_t i = 2 * pairs; i < m[2]; i++)
            row[i] = in[n[2] == 1 ? 0 : i - pairs];
        if (hat.left)
#pragma GCC ivdep
            for (index_t i = 0; i < m[2]; i++)
                row[i - m[2]] = (T)0.5 * (row[i] + row[i - 2 * m[2]]);
        if (hat.right == 1)
            memcpy(row + m[2], row, m[2] * sizeof(T));
    }
}

/* x += P e. `work` holds two planes. */
KERNEL void NAME(prolongation)(const Box *fine, T *restrict x, const Box *coarse, const T *e,
                               T *restrict work)
{
    const index_t *m = fine->m, *n = coarse->m, plane = m[1] * m[2];
    for (index_t p = 0; p < n[0]; p++) {
        Hat hat = hat_at(m[0], n[0], p);
        T *now = work + p % 2 * plane, *before = work + (p + 1) % 2 * plane;
        T *at = x + hat.centre * plane;
        NAME(refine_plane)(e + p * n[1] * n[2], m, n, now);
        for (index_t i = 0; i < plane; i++)
            at[i] += now[i];
        if (hat.left)
            for (index_t i = 0; i < plane; i++)
                at[i - plane] += (T)0.5 * (now[i] + before[i]);
        if (hat.right == 1)
            for (index_t i = 0; i < plane; i++)
                at[i + plane] += now[i];
    }
}

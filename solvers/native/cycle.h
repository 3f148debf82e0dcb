/* The parts of a multigrid cycle on two or three axes. Included once for each precision T.

   Loops run over the flattened nodes. A neighbour beyond the end of a row is then some node of
   another row, which does no harm: the entry for an edge that leaves the box is zero. */

/* Add to sum[i] the terms of the nine neighbours of x[i] in one plane, or their magnitudes. */
HELPER void NAME(add_plane)(const T *restrict s, index_t kind, index_t row, const T *restrict x,
                            index_t start, index_t stop, T *restrict sum, int magnitudes)
{
    const T *s1 = s + kind, *s2 = s + 2 * kind, *s3 = s + 3 * kind;
#define TERM(entry, value) (magnitudes ? ABS(entry) : (entry) * (value))
    for (index_t i = start; i < stop; i++)
        sum[i - start] +=
            (TERM(s[i], x[i]) + TERM(s1[i - 1], x[i - 1]) + TERM(s1[i], x[i + 1]))
            + (TERM(s2[i], x[i + row]) + TERM(s3[i - 1], x[i + row - 1])
               + TERM(s3[i], x[i + row + 1]))
            + (TERM(s2[i - row], x[i - row]) + TERM(s3[i - row - 1], x[i - row - 1])
               + TERM(s3[i - row], x[i - row + 1]));
}

/* The same for one node so near an end of the arrays that some neighbours lie beyond it. */
HELPER T NAME(checked_terms)(const Box *box, const T *s, index_t entry, const T *x, index_t node,
                             int magnitudes)
{
    T sum = 0;
    for (int j = -1; j <= 1; j++)
        for (int k = -1; k <= 1; k++) {
            index_t from = entry - (j < 0) * box->m[2] - (k < 0), to = node + j * box->m[2] + k;
            if (from >= 0 && to >= 0 && to < box->size)
                sum += TERM(s[(2 * !!j + !!k) * box->size + from], x[to]);
        }
    return sum;
#undef TERM
}

/* Work on the planes that hold free nodes, a block at a time. `out` differs from x. */
HELPER void NAME(sweep)(const Box *box, const Range *free, const T *stencil, const T *x, const T *b,
                        const T *damping, T *restrict out, enum Sweep what)
{
    const index_t size = box->size, row = box->m[2], plane = box->m[1] * row;
    const index_t begin = free->lo[0] * plane + free->lo[1] * row;
    const index_t end = (free->hi[0] - 1) * plane + free->hi[1] * row;
    const int magnitudes = what == MAGNITUDES;
    enum { BLOCK = 512 };
    T sum[BLOCK] __attribute__((aligned(64)));
    memset(out, 0, LEAST(begin, size) * sizeof(T));
    for (index_t start = begin; start < end; start += BLOCK) {
        index_t stop = LEAST(start + BLOCK, end);
        for (index_t i = 0; i < BLOCK; i++)
            sum[i] = 0;
        for (int p = -(box->ndim == 3); p <= (box->ndim == 3); p++) {
            const T *s = stencil + (p ? 4 * size : 0);
            index_t back = p < 0 ? plane : 0, ahead = p > 0 ? plane : 0;
            index_t i = MOST(start, back), last = LEAST(stop, size - ahead);
            for (; i < LEAST(last, back + row + 1); i++)
                sum[i - start] += NAME(checked_terms)(box, s, i - back, x, i + p * plane, magnitudes);
            index_t safe = LEAST(last, size - ahead - row - 1);
            if (i < safe)
                NAME(add_plane)(s + (i - back), size, row, x + (i + p * plane), 0, safe - i,
                                sum + (i - start), magnitudes);
            for (i = MOST(i, safe); i < last; i++)
                sum[i - start] += NAME(checked_terms)(box, s, i - back, x, i + p * plane, magnitudes);
        }
        for (index_t i = start; i < stop; i++)
            out[i] = what == RESIDUAL ? b[i] - sum[i - start]
                     : what == SMOOTH ? x[i] + damping[i] * (b[i] - sum[i - start])
                                      : sum[i - start];
    }
    if (end < size)
        memset(out + MOST(end, 0), 0, (size - MOST(end, 0)) * sizeof(T));
}

HELPER void NAME(clear_fixed_rows)(const Box *box, const Range *free, T *x)
{
    const index_t *m = box->m;
    for (index_t p = free->lo[0]; p < free->hi[0]; p++)
        for (index_t j = 0; j < m[1]; j++) {
            T *row = x + (p * m[1] + j) * m[2];
            if (j < free->lo[1] || j >= free->hi[1])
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
    NAME(clear_fixed_rows)(box, free, out);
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

/* Smooth from zero, and restrict the residual. Values on Dirichlet faces reach only the coarse
   grid's Dirichlet faces, where the damping is zero, so they need not be cleared. */
KERNEL void NAME(descend)(const Box *box, const Range *free, const T *stencil,
                          const T *restrict damping, const T *restrict b, T *restrict x, T *r,
                          const Box *coarse, T *coarse_b, T *work)
{
    for (index_t i = 0; i < box->size; i++)
        x[i] = damping[i] * b[i];
    NAME(sweep)(box, free, stencil, x, b, NULL, r, RESIDUAL);
    NAME(restriction)(box, r, coarse, coarse_b, work);
}

/* Add the coarse correction to x, and smooth it into r. */
KERNEL void NAME(ascend)(const Box *box, const Range *free, const T *stencil, const T *damping,
                         const T *b, T *x, T *r, const Box *coarse, const T *correction, T *work)
{
    NAME(prolongation)(box, x, coarse, correction, work);
    NAME(sweep)(box, free, stencil, x, b, damping, r, SMOOTH);
}

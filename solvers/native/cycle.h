/* The multigrid cycle on grids that one process holds whole. Included once for each precision T. */

#ifndef CYCLE_TYPES
#define CYCLE_TYPES
enum { MOST_LEVELS = 64, MOST_DENSE = 64 };

typedef struct {
    Box box;
    Range free;
    double *exact; /* the stencil, which in double precision is also the next array */
    void *stencil, *damping, *b, *x, *r;
} Level;

typedef struct {
    int count, single, sweeps;
    double weight;
    Level levels[MOST_LEVELS];
    index_t unknowns, nodes[MOST_DENSE]; /* of the coarsest grid */
    double inverse[MOST_DENSE * MOST_DENSE];
    void *work;
} Cycle;

/* Invert the coarsest grid's matrix. Being positive definite, it needs no pivoting. */
KERNEL void invert_coarsest(Cycle *cycle, double scale)
{
    const Level *level = cycle->levels + cycle->count - 1;
    index_t size = 0, i[3], at[MOST_DENSE][3];
    double *a = cycle->inverse;
    FOR_EACH_NODE(i, level->free) {
        memcpy(at[size], i, sizeof i);
        cycle->nodes[size++] = node_at(&level->box, i);
    }
    cycle->unknowns = size;
    for (index_t row = 0; row < size; row++)
        for (index_t column = 0; column <= row; column++) {
            int near = 1;
            for (int axis = 0; axis < 3; axis++) {
                i[axis] = at[column][axis] - at[row][axis];
                near &= i[axis] * i[axis] <= 1;
            }
            a[row * size + column] = a[column * size + row] =
                near ? scale * level->exact[cycle->nodes[row] + entry_at(&level->box, i)] : 0;
        }
    for (index_t k = 0; k < size; k++) {
        double *pivot = a + k * size, reciprocal = 1 / pivot[k];
        pivot[k] = 1;
        for (index_t j = 0; j < size; j++)
            pivot[j] *= reciprocal;
        for (double *row = a; row < a + size * size; row += size) {
            double factor = row[k];
            if (row == pivot)
                continue;
#pragma GCC ivdep
            for (index_t j = 0; j < size; j++)
                row[j] -= factor * pivot[j];
            row[k] = -factor * reciprocal;
        }
    }
}
#endif

/* Build the coarse operators, and the smoothers. A `scale` applies in single precision only. */
KERNEL void NAME(prepare)(Cycle *cycle, double scale)
{
    for (Level *level = cycle->levels; level < cycle->levels + cycle->count - 1; level++) {
        const Box *box = &level->box;
        T *restrict damping = level->damping, *stencil = level->stencil, weight = cycle->weight;
        coarsen(box, level->exact, &level[1].box, level[1].exact, cycle->work);
        for (index_t i = 0; sizeof(T) < sizeof(double) && i < box->size << box->ndim; i++)
            stencil[i] = scale * level->exact[i];
        NAME(sweep)(box, &level->free, stencil, stencil, NULL, NULL, damping, MAGNITUDES);
        for (index_t i = 0; i < box->size; i++)
            damping[i] = weight / damping[i];
        NAME(clear_fixed)(box, &level->free, damping);
    }
    invert_coarsest(cycle, scale);
}

KERNEL void NAME(smooth)(Level *level, int sweeps)
{
    while (sweeps--) {
        T *smoothed = level->r;
        NAME(sweep)(&level->box, &level->free, level->stencil, level->x, level->b, level->damping,
                    smoothed, SMOOTH);
        level->r = level->x;
        level->x = smoothed;
    }
}

/* Values on Dirichlet faces reach only the coarse grid's Dirichlet faces, where the damping is
   zero, so they need not be cleared on the way down. */
KERNEL void NAME(cycle)(Cycle *cycle, const double *in, double *out)
{
    Level *const top = cycle->levels, *const bottom = top + cycle->count - 1;
    for (index_t i = 0; i < top->box.size; i++)
        ((T *)top->b)[i] = in[i];
    for (Level *level = top; level < bottom; level++) {
        const T *damping = level->damping, *b = level->b;
        for (index_t i = 0; i < level->box.size; i++)
            ((T *)level->x)[i] = damping[i] * b[i];
        NAME(smooth)(level, cycle->sweeps - 1);
        NAME(sweep)(&level->box, &level->free, level->stencil, level->x, b, NULL, level->r, RESIDUAL);
        NAME(restriction)(&level->box, level->r, &level[1].box, level[1].b, cycle->work);
    }
    double x[MOST_DENSE] = {0};
    for (index_t j = 0; j < cycle->unknowns; j++)
        for (index_t i = 0; i < cycle->unknowns; i++)
            x[i] += cycle->inverse[j * cycle->unknowns + i] * ((T *)bottom->b)[cycle->nodes[j]];
    for (index_t i = 0; i < cycle->unknowns; i++)
        ((T *)bottom->x)[cycle->nodes[i]] = x[i];
    for (Level *level = bottom; level-- > top;) {
        NAME(prolongation)(&level->box, level->x, &level[1].box, level[1].x, cycle->work);
        NAME(smooth)(level, cycle->sweeps);
    }
    for (index_t i = 0; i < top->box.size; i++)
        out[i] = ((T *)top->x)[i];
}

/* The Python face of the kernels. _native.pyi documents the functions.
   Every shape is checked here, so that no argument can make a kernel leave its arrays. */

#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include "common.h"

#define T double
#define NAME(name) name##_one
#include "assemble.h"
#undef T
#undef NAME
#define T lanes
#define NAME(name) name##_lanes
#include "assemble.h"
#undef T
#undef NAME

#include "cholesky.h"
#include "coarsen.h"

enum Sweep { PRODUCT, RESIDUAL, SMOOTH, MAGNITUDES };
#define T double
#define ABS fabs
#define NAME(name) name##_double
#include "cycle.h"
#undef T
#undef ABS
#undef NAME
#define T float
#define ABS fabsf
#define NAME(name) name##_float
#include "cycle.h"

KERNEL int all_positive(const double *a, index_t size) { return positive_and_finite(a, size); }

KERNEL void assemble_one_sample(const Mesh *mesh, const double *a, double *out, index_t stride,
                                double *work)
{
    assemble_one(mesh, a, out, stride, work);
}

/* The arrays of one call. The first fault sets the exception, and later steps do nothing. */
typedef struct {
    Py_buffer views[8];
    int count, ok;
    char format; /* 'd' or 'f', the same for all; 0 until the first array is seen */
} Call;

static void require(Call *call, int condition)
{
    if (call->ok && !condition) {
        PyErr_SetString(PyExc_ValueError, "an array has the wrong shape, type or layout");
        call->ok = 0;
    }
}

static Py_buffer *take(Call *call, PyObject *array, int flags)
{
    Py_buffer *view = call->views + call->count;
    if (!call->ok || PyObject_GetBuffer(array, view, flags | PyBUF_FORMAT | PyBUF_C_CONTIGUOUS)) {
        call->ok = 0;
        return NULL;
    }
    call->count++;
    if (!call->format)
        call->format = view->format[0] == 'f' ? 'f' : 'd';
    require(call, view->format[0] == call->format && !view->format[1] && view->len > 0);
    return call->ok ? view : NULL;
}

/* Take an array whose axes, after the first `skip`, are the nodes of a box. */
static void *take_box(Call *call, PyObject *array, int flags, int skip, Box *box)
{
    Py_buffer *view = take(call, array, flags);
    *box = (Box){0, {1, 1, 1}, 1};
    require(call, view && view->ndim > skip && view->ndim <= skip + 3);
    if (!call->ok)
        return NULL;
    box->ndim = view->ndim - skip;
    for (int axis = skip; axis < view->ndim; axis++)
        box->size *= box->m[3 - view->ndim + axis] = view->shape[axis];
    return view->buf;
}

static void *take_stencil(Call *call, PyObject *array, int flags, Box *box)
{
    void *data = take_box(call, array, flags, 1, box);
    require(call, data && box->ndim > 1 && call->views[call->count - 1].shape[0] == 1 << box->ndim);
    return data;
}

/* Take rows of `size` values. None stands for no rows. */
static Batch take_rows(Call *call, PyObject *array, int flags, index_t size)
{
    Py_buffer *view = array == Py_None ? NULL : take(call, array, flags);
    require(call, !view || view->len % (size * view->itemsize) == 0);
    return view && call->ok ? (Batch){view->buf, view->len / view->itemsize / size} : (Batch){0};
}

static void *take_vector(Call *call, PyObject *array, int flags, const Box *box)
{
    Batch batch = take_rows(call, array, flags, box->size);
    require(call, batch.rows == 1);
    return batch.data;
}

static void require_coarser(Call *call, const Box *fine, const Box *coarse)
{
    require(call, fine->ndim == coarse->ndim);
    for (int axis = 0; axis < 3; axis++) {
        index_t m = fine->m[axis], n = coarse->m[axis];
        require(call, n == m || n == (m == 2 ? 1 : m / 2 + 1));
    }
}

/* Bit 2 * axis + side of `fixed` marks a Dirichlet face. */
static Range free_range(const Box *box, int fixed)
{
    Range free;
    fixed <<= 2 * (3 - box->ndim);
    for (int axis = 0; axis < 3; axis++) {
        free.lo[axis] = fixed >> 2 * axis & 1;
        free.hi[axis] = MOST(box->m[axis] - (fixed >> (2 * axis + 1) & 1), free.lo[axis]);
    }
    return free;
}

static Mesh mesh_of(Call *call, Box box, int step, const double h[3])
{
    Mesh mesh = {box, step, {h[0], h[1], h[2]}, {1, 1, 1}, 1};
    require(call, step == 1 || step == 2);
    for (int axis = 3 - box.ndim; call->ok && axis < 3; axis++) {
        require(call, box.m[axis] > 1);
        mesh.size *= mesh.points[axis] = step * (box.m[axis] - 1);
    }
    return mesh;
}

/* One scratch space serves all calls: they hold the interpreter's lock, and never nest. */
static void *scratch(Call *call, size_t bytes)
{
    static char *space;
    static size_t capacity;
    if (call->ok && bytes > capacity) {
        PyMem_RawFree(space);
        space = PyMem_RawMalloc(bytes + sizeof(lanes));
        capacity = space ? bytes : 0;
        if (!space) {
            PyErr_NoMemory();
            call->ok = 0;
        }
    }
    return call->ok ? space + (-(uintptr_t)space & (sizeof(lanes) - 1)) : NULL;
}

static void *scratch_planes(Call *call, const Box *box, int planes)
{
    return scratch(call, planes * (box->m[1] + 1) * box->m[2] * sizeof(double));
}

static PyObject *finish(Call *call, PyObject *result)
{
    while (call->count)
        PyBuffer_Release(call->views + --call->count);
    if (!call->ok)
        return NULL;
    Py_INCREF(result);
    return result;
}

enum { READ = 0, WRITE = PyBUF_WRITABLE };
#define RUN(call, kernel, ...)                                                                     \
    if ((call).ok)                                                                                 \
    (call).format == 'f' ? kernel##_float(__VA_ARGS__) : kernel##_double(__VA_ARGS__)

static PyObject *py_assemble(PyObject *self, PyObject *args)
{
    PyObject *values, *out;
    Py_ssize_t start, stop;
    int step;
    double h[3];
    if (!PyArg_ParseTuple(args, "Oi(ddd)nnO", &values, &step, h, h + 1, h + 2, &start, &stop, &out))
        return NULL;
    Call call = {.ok = 1, .format = 'd'};
    Box box;
    double *stencils = take_box(&call, out, WRITE, 2, &box);
    require(&call, stencils && call.views[0].shape[1] == 1 << box.ndim && start >= 0
                       && start < stop && stop < box.m[3 - box.ndim]);
    if (!call.ok)
        return finish(&call, NULL);
    const index_t count = call.views[0].shape[0], plane = box.size / box.m[3 - box.ndim];
    Box part = box;
    part.size = plane * (part.m[3 - box.ndim] = stop - start + 1);
    Mesh mesh = mesh_of(&call, part, step, h);
    Batch a = take_rows(&call, values, READ, mesh.size);
    require(&call, a.rows == 1 || a.rows == count);
    const index_t rows = ASSEMBLY_ROWS * assembly_row(&mesh), shared = 1 << (box.ndim - 1);
    double *work = scratch(&call, (rows + shared * plane) * sizeof(double));
    if (!call.ok || !all_positive(a.data, a.rows * mesh.size))
        return finish(&call, Py_False);
    memset(work, 0, rows * sizeof(double));
    for (index_t sample = 0; sample < count; sample++) {
        double *first = stencils + (sample * box.size << box.ndim) + start * plane;
        double *below = work + rows; /* what the layer before gave to the first plane */
        for (index_t kind = 0; start && kind < shared; kind++)
            memcpy(below + kind * plane, first + kind * box.size, plane * sizeof(double));
        assemble_one_sample(&mesh, a.data + sample % a.rows * mesh.size, first, box.size, work);
        for (index_t kind = 0; start && kind < shared; kind++)
            for (index_t i = 0; i < plane; i++)
                first[kind * box.size + i] += below[kind * plane + i];
    }
    return finish(&call, Py_True);
}

static PyObject *py_solve_batch(PyObject *self, PyObject *args)
{
    PyObject *in[6];
    int step, fixed;
    double h[3];
    if (!PyArg_ParseTuple(args, "Oi(ddd)iOOOOO", in, &step, h, h + 1, h + 2, &fixed, in + 1, in + 2,
                          in + 3, in + 4, in + 5))
        return NULL;
    Call call = {.ok = 1, .format = 'd'};
    Box box;
    Batch u = {take_box(&call, in[3], WRITE, 1, &box), 0};
    u.rows = call.ok ? call.views[0].shape[0] : 0;
    Mesh mesh = mesh_of(&call, box, step, h);
    Batch a = take_rows(&call, in[0], READ, mesh.size);
    Batch load = take_rows(&call, in[1], READ, box.size);
    Batch lift = take_rows(&call, in[2], READ, box.size);
    Batch reactions = take_rows(&call, in[4], WRITE, box.size);
    Batch errors = take_rows(&call, in[5], WRITE, 1);
    require(&call, (a.rows == 1 || a.rows == u.rows) && (load.rows == 1 || load.rows == u.rows));
    require(&call, lift.rows <= 1 && errors.rows == u.rows && box.size < INT32_MAX / 32);
    require(&call, !reactions.rows || reactions.rows == u.rows);
    Range free = free_range(&box, fixed);
    Band band = band_of(&free);
    index_t space = batch_space(&mesh, &band);
    lanes *work = scratch(&call, space * sizeof(lanes) + pattern_size(&band) * sizeof(int32_t));
    if (!call.ok || !all_positive(a.data, a.rows * mesh.size))
        return finish(&call, Py_False);
    Pattern pattern = pattern_of(&box, &band, (int32_t *)(work + space));
    solve_batch(&mesh, &band, &pattern, a, load, lift, u, reactions, errors, work);
    return finish(&call, Py_True);
}

static PyObject *py_product(PyObject *self, PyObject *args)
{
    PyObject *in[4];
    int fixed;
    if (!PyArg_ParseTuple(args, "OiOOO", in, &fixed, in + 1, in + 2, in + 3))
        return NULL;
    Call call = {.ok = 1};
    Box box;
    void *stencil = take_stencil(&call, in[0], READ, &box);
    enum Sweep what = in[1] == Py_None ? MAGNITUDES : in[2] == Py_None ? PRODUCT : RESIDUAL;
    void *x = what == MAGNITUDES ? stencil : take_vector(&call, in[1], READ, &box);
    void *b = what == RESIDUAL ? take_vector(&call, in[2], READ, &box) : NULL;
    void *out = take_vector(&call, in[3], WRITE, &box);
    Range free = free_range(&box, fixed);
    require(&call, out != x && out != b);
    RUN(call, product, &box, &free, stencil, x, b, out, what);
    return finish(&call, Py_None);
}

static PyObject *py_coarsen(PyObject *self, PyObject *args)
{
    PyObject *in[2];
    if (!PyArg_ParseTuple(args, "OO", in, in + 1))
        return NULL;
    Call call = {.ok = 1, .format = 'd'};
    Box fine, coarse;
    void *stencil = take_stencil(&call, in[0], READ, &fine);
    void *out = take_stencil(&call, in[1], WRITE, &coarse);
    require_coarser(&call, &fine, &coarse);
    void *work = fine.ndim == 3 ? scratch_planes(&call, &fine, 8)
                                : scratch(&call, 4 * fine.m[2] * sizeof(double));
    if (call.ok)
        coarsen(&fine, stencil, &coarse, out, work);
    return finish(&call, Py_None);
}

static PyObject *py_transfer(PyObject *self, PyObject *args)
{
    PyObject *in[2];
    int upwards;
    if (!PyArg_ParseTuple(args, "OOp", in, in + 1, &upwards))
        return NULL;
    Call call = {.ok = 1};
    Box fine, coarse;
    void *x = take_box(&call, in[0], WRITE, 0, &fine), *e = take_box(&call, in[1], WRITE, 0, &coarse);
    require_coarser(&call, &fine, &coarse);
    void *work = scratch_planes(&call, &fine, LEAST(fine.m[0], 2));
    if (upwards) {
        RUN(call, prolongation, &fine, x, &coarse, e, work);
    } else {
        RUN(call, restriction, &fine, x, &coarse, e, work);
    }
    return finish(&call, Py_None);
}

static PyObject *py_half_cycle(PyObject *self, PyObject *args)
{
    PyObject *in[6];
    int fixed, upwards;
    if (!PyArg_ParseTuple(args, "OiOOOOOp", in, &fixed, in + 1, in + 2, in + 3, in + 4, in + 5,
                          &upwards))
        return NULL;
    Call call = {.ok = 1};
    Box box, coarse;
    void *stencil = take_stencil(&call, in[0], READ, &box);
    void *damping = take_vector(&call, in[1], READ, &box), *b = take_vector(&call, in[2], READ, &box);
    void *x = take_vector(&call, in[3], WRITE, &box), *r = take_vector(&call, in[4], WRITE, &box);
    void *below = take_box(&call, in[5], WRITE, 0, &coarse);
    require_coarser(&call, &box, &coarse);
    void *work = scratch_planes(&call, &box, LEAST(box.m[0], 2));
    Range free = free_range(&box, fixed);
    if (upwards) {
        RUN(call, ascend, &box, &free, stencil, damping, b, x, r, &coarse, below, work);
    } else {
        RUN(call, descend, &box, &free, stencil, damping, b, x, r, &coarse, below, work);
    }
    return finish(&call, Py_None);
}

static PyMethodDef methods[] = {
    {"assemble", py_assemble, METH_VARARGS, NULL},
    {"solve_batch", py_solve_batch, METH_VARARGS, NULL},
    {"product", py_product, METH_VARARGS, NULL},
    {"coarsen", py_coarsen, METH_VARARGS, NULL},
    {"transfer", py_transfer, METH_VARARGS, NULL},
    {"half_cycle", py_half_cycle, METH_VARARGS, NULL},
    {NULL, NULL, 0, NULL},
};

static PyModuleDef definition = {PyModuleDef_HEAD_INIT, "_native", NULL, -1, methods};

PyMODINIT_FUNC PyInit__native(void) { return PyModule_Create(&definition); }

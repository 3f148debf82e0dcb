/* The kernels are compiled once for each instruction set, and chosen on import: a build made on
   a login node runs at full speed on any compute node. */

#include <Python.h>

extern PyMethodDef cmlmc_portable_methods[];
#ifdef __x86_64__
extern PyMethodDef cmlmc_avx2_methods[], cmlmc_avx512_methods[];
#endif

static PyModuleDef definition = {PyModuleDef_HEAD_INIT, "_native", NULL, -1, NULL};

PyMODINIT_FUNC PyInit__native(void)
{
    const char *name = "portable";
    definition.m_methods = cmlmc_portable_methods;
#ifdef __x86_64__
    const char *most = getenv("CMLMC_INSTRUCTION_SET");
    most = most ? most : "";
    if (strcmp(most, name) && __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) {
        name = "avx2";
        definition.m_methods = cmlmc_avx2_methods;
        if (strcmp(most, name) && __builtin_cpu_supports("avx512f")) {
            name = "avx512";
            definition.m_methods = cmlmc_avx512_methods;
        }
    }
#endif
    PyObject *module = PyModule_Create(&definition);
    if (module && PyModule_AddStringConstant(module, "INSTRUCTION_SET", name))
        Py_CLEAR(module);
    return module;
}

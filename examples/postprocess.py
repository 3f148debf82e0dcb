"""Read a result with h5py alone: the estimates, the levels, and the spread of the samples.

python examples/postprocess.py flow.h5
"""

import sys

import h5py
import numpy as np

with h5py.File(sys.argv[1], "r") as file:
    result, levels = file["result"], file["levels"]
    names = file["problem/names"].asstr()[:] if "names" in file["problem"] else []
    print("status:", result.attrs["status"])
    for k, value in enumerate(result["value"]):
        name = names[k] if len(names) else f"g[{k}]"
        print(f"\n{name} = {value:.6g} +/- {result['error'][k]:.2g}")
        print("level   samples       mean   variance    seconds")
        for level, count in enumerate(levels["count"]):
            mean = levels["difference/mean"][level, k]
            variance = levels["difference/variance"][level, k]
            seconds = levels["seconds"][level]
            print(f"{level:5} {count:9} {mean:10.2e} {variance:10.2e} {seconds:10.3f}")
        if "samples/0/fine" in file:
            quartiles = np.percentile(file["samples/0/fine"][:, k], [25, 50, 75])
            print("quartiles on the coarsest level:", quartiles.round(4))

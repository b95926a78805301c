"""Run by test_sharding.py: ``sharded_run.py PROCESSES INDEX PORT``, on two CPU devices each."""

import re
import sys
from functools import partial

import jax
import numpy as np

processes, index, port = map(int, sys.argv[1:])
jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_enable_x64", True)
if processes > 1:
    jax.distributed.initialize(f"127.0.0.1:{port}", processes, index, initialization_timeout=120)

import snpf_dynamax as sd  # noqa: E402

mesh = jax.make_mesh((2 * processes,), ("any",))
model = sd.scenarios.place_cells_1d()
params, props = model.initialize()
counts = np.random.default_rng(0).poisson(0.01, (3, 32, 10))
backend = sd.CalibratedNPF(32)

for data in (counts, counts[0]):  # trials, then particles
    spread, alone = (model.filter(params, data, backend=backend, mesh=m) for m in (mesh, None))
    np.testing.assert_allclose(spread.filtered_means, alone.filtered_means, atol=1e-8)
    np.testing.assert_allclose(spread.marginal_loglik, alone.marginal_loglik, atol=1e-8)

options = {"backend": sd.EKSPF(8), "batch_size": 3, "num_epochs": 2}
spread, alone = (model.fit_sgd(params, props, counts, mesh=m, **options)[0] for m in (mesh, None))
np.testing.assert_allclose(spread.emissions.centers, alone.emissions.centers, atol=1e-6)

if processes == 1:
    # Matching quantiles must move particles between devices. Nothing else may.
    for backend in (sd.CalibratedNPF(512, reshape=False), sd.EKSPF(512)):
        run = jax.jit(partial(model.filter, params, backend=backend, mesh=mesh))
        program = run.lower(counts[0]).compile().as_text()
        assert not re.search("all-gather|all-to-all|collective-permute", program), backend
        sums = re.findall(r"= (.*) all-reduce\(", program)
        assert sums and not any(re.search(r"\b(256|512)\]", shapes) for shapes in sums)
print(f"matched on {len(jax.devices())} devices")

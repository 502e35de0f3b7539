"""A user's program. With release 0.4.0 it printed program.json."""

import json

import numpy as np
from cobaya.model import get_model
from cobaya.yaml import yaml_load_file

import qg_likelihood as qg

bundle = qg.Bundle.load("counts.npz")
results = {"content_hash": bundle.content_hash}
model = qg.XiModel(bundle.field, "table")
results["xi"] = model.xi(A=1.2, n=0.1)
for form in "gaussian", "gaussian_at_theta", "tilted", "saddlepoint":
    like = qg.XiLikelihood(bundle, form=form, data="counts_xi.txt")
    results[form] = like(mode_powers=model.mode_powers(A=1.2, n=0.1))

run = get_model(yaml_load_file("counts.yaml") | {"debug": 40})
run.logposterior({"b_1": 1.7, "dz_1": 0.03})
results["ccl_powers"] = run.provider.get_mode_powers(bundle.field)[:10]

print(json.dumps({k: np.asarray(v).tolist() for k, v in results.items()}, indent=1))

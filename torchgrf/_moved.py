"""Former module paths and class names, which pickles, configs and programs still use. Entries are never removed.

A class that was renamed in a module that is still there has its former name beside it instead.
"""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# Under each folder, the former paths of its modules. A colon leads to the new name, where that has changed too.
_MOVED = {
    "adapters": "exact_gp training:lightning tables",
    "adapters.lightning": "training.data training.module training.run",
    "adapters.tables": "tables.columns tables.numbers tables.predictions tables.reading",
    "fitting": "simulation progress validation:cross_validation",
    "results": """posterior prediction summary inference deferred:lazy_covariance semivariance:variogram
        methods.sampling_errors:standard_errors""",
    "methods": "methods.vecchia.method:vecchia methods.choice:default",
    "trainers": """methods.optimizer methods.information methods.starting methods.minibatches methods.restarts
        methods.maximum_likelihood methods.coordinates:parameter_vector methods.scoring:fisher_scoring
        methods.trainer:full_batch methods.sps.search:grid_search methods.sps.mean:plain_mean""",
    "solvers": """methods.dense methods.kronecker methods.prior:prior_draws methods.fixed_rank.predictor:low_rank
        methods.fixed_rank.features:basis_features""",
    "solvers.vecchia": """methods.vecchia.adjoint_loops methods.vecchia.block_loops methods.vecchia.conditionals
        methods.vecchia.graph methods.vecchia.loops methods.vecchia.loss methods.vecchia.outputs
        methods.vecchia.predictor methods.vecchia.profiles methods.vecchia.settings methods.vecchia.sparse
        methods.vecchia.spread methods.vecchia.variance""",
    "solvers.latent": """methods.em.precision methods.em.quadratic methods.em.predictor methods.em.latent:sites
        methods.em.solver:conjugate_gradients""",
    "protocol": """methods.protocol:method methods.likelihood:objective methods.searching:neighbor_objective
        methods.restricted:reml methods.patterns:predictor methods.least_squares report""",
    "data": "observations holdout designs",
    "model": "field means noise",
    "kernels": "knots:knot_weights",
    "numerics": """methods.jitter methods.memory kernels.bessel methods.vecchia.simd kernels.table:matern_table
        methods.vecchia.tree:kd_tree trace:hutchinson""",
    "base": "errors arrays files parameters partition sharding compiling",
}
# Under each former path, the classes that now have another name or are in another module than the rest.
_RENAMED = {
    "exact_gp": {"_Prior": "adapters.exact_gp._ModelOutput"},
    "holdout": {"Points": "data.extras.RawData"},
    "observations": {"Block": "data.observations.CompleteData"},
    "methods.coordinates": {"Coordinates": "trainers.parameter_vector.ParameterVector"},
    "methods.em.precision": {"Prior": "solvers.latent.precision.LatentProcess"},
    "methods.likelihood": {"Likelihood": "protocol.objective.Objective", "Piece": "protocol.objective.TermGroup"},
    "methods.minibatches": {"LikelihoodMinibatches": "trainers.minibatches.ObjectiveMinibatches"},
    "methods.patterns": {"Evidence": "protocol.predictor.KrigingProblem"},
    "methods.searching": {"SearchingLikelihood": "protocol.neighbor_objective.NeighborObjective"},
    "methods.trainer": {"LikelihoodTrainer": "trainers.full_batch.FullBatchTrainer"},
    "methods.vecchia.loss": {
        "VecchiaLikelihood": "solvers.vecchia.loss.VecchiaObjective",
        "SparseFactor": "solvers.vecchia.layout.SparseFactor",
    },
}


class _Stub(ModuleType):
    """Stands at a `former` path. It imports the `present` module only when it is asked for something."""

    def __init__(self, former: str, present: str) -> None:
        super().__init__(f"torchgrf.{former}")
        self.__spec__ = ModuleSpec(self.__name__, None)
        self._present, self._renamed = present, _RENAMED.get(former, {})

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):  # Tools that inspect every loaded module must not cause imports.
            raise AttributeError(name)
        module, _, name = self._renamed.get(name, f"{self._present}.{name}").rpartition(".")
        return getattr(import_module(f"torchgrf.{module}"), name)


def install() -> None:
    """Make the former paths importable. That imports the folders that they were in, but no other module."""
    for folder, entries in _MOVED.items():
        for entry in entries.split():
            former, _, new_name = entry.partition(":")
            parent, _, name = f"torchgrf.{former}".rpartition(".")
            stub = _Stub(former, f"{folder}.{new_name or name}")
            sys.modules[stub.__name__] = stub
            setattr(import_module(parent), name, stub)

"""Former module paths and class names, which pickles, configs and programs still use. Entries are never removed."""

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
        methods.restricted:reml methods.patterns methods.least_squares report""",
    "data": "observations holdout designs",
    "model": "field means noise",
    "kernels": "knots:knot_weights",
    "numerics": """methods.jitter methods.memory kernels.bessel methods.vecchia.simd kernels.table:matern_table
        methods.vecchia.tree:kd_tree trace:hutchinson""",
    "base": "errors arrays files parameters partition sharding compiling",
}
# Under each module as it is called now, the former and present names of its classes. A colon follows the
# module beside it that has the class now.
_RENAMED = {
    "adapters.exact_gp": {"_Prior": "_ModelOutput"},
    "data.holdout": {"Points": "RawData"},
    "data.observations": {"Block": "CompleteData"},
    "methods.composite.loss": {"CompositeLikelihood": "CompositeObjective"},
    "methods.em.expectation": {"Group": "LatentGroup"},
    "methods.exact": {"_ExactLikelihood": "_ExactObjective"},
    "methods.fixed_rank.sums": {"Sample": "SiteValues"},
    "protocol.neighbor_objective": {"SearchingLikelihood": "NeighborObjective"},
    "protocol.objective": {"Likelihood": "Objective", "Piece": "TermGroup"},
    "protocol.patterns": {"Evidence": "KrigingProblem"},
    "solvers.latent.precision": {"Prior": "LatentProcess"},
    "solvers.vecchia.loss": {"VecchiaLikelihood": "VecchiaObjective", "SparseFactor": "layout:SparseFactor"},
    "trainers.full_batch": {"LikelihoodTrainer": "FullBatchTrainer"},
    "trainers.minibatches": {"LikelihoodMinibatches": "ObjectiveMinibatches"},
    "trainers.parameter_vector": {"Coordinates": "ParameterVector"},
}


class _Stub(ModuleType):
    """Stands at a former path. It imports the `present` module only when it is asked for something."""

    def __init__(self, former: str, present: str) -> None:
        super().__init__(former)
        self.__spec__ = ModuleSpec(former, None)
        self._present = present

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):  # Tools that inspect every loaded module must not cause imports.
            raise AttributeError(name)
        return getattr(import_module(self._present), name)


def install() -> None:
    """Make the former paths importable, and the former names known."""
    for folder, entries in _MOVED.items():
        for entry in entries.split():
            former, _, new_name = entry.partition(":")
            parent, _, name = f"torchgrf.{former}".rpartition(".")
            stub = _Stub(f"torchgrf.{former}", f"torchgrf.{folder}.{new_name or name}")
            sys.modules[stub.__name__] = stub
            setattr(import_module(parent), name, stub)
    for path, names in _RENAMED.items():
        module = import_module(f"torchgrf.{path}")
        for former, present in names.items():
            beside, _, name = present.rpartition(":")
            home = import_module(f"{module.__package__}.{beside}") if beside else module
            vars(module)[former] = getattr(home, name)

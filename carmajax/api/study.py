"""Monte Carlo studies."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from carmajax.api.arguments import (
    RandomSlopes,
    matched_up,
    slope_keywords,
    specify,
    structural,
    whole_model,
)
from carmajax.api.simulate import experiment
from carmajax.batch.bulk import Block, Bulk
from carmajax.batch.engine import Execution, run_batch
from carmajax.core.arrays import is_traced, to_host
from carmajax.core.types import ArrayLike, FilePath, Key, Keywords, Labels, Record, Times, Window
from carmajax.core.validation import as_count, as_key
from carmajax.data.beyond.inputs import with_inputs
from carmajax.data.exogenous.given import Inputs
from carmajax.data.observations import Observations, observe
from carmajax.data.slopes import slope_names, with_slopes
from carmajax.estimators.outcome import Outcome
from carmajax.estimators.preparation import naming_of
from carmajax.estimators.refits.many import Outcomes, compiled_piece, estimate_of
from carmajax.estimators.refits.replication import (
    Replicator,
    StudyMethod,
    replicate,
    study_record,
    true_values,
)
from carmajax.inference.theory.bounds import CramerRao
from carmajax.models.base import Model, system_of
from carmajax.results.study import Comparison, Study
from carmajax.simulation.driver import Driver
from carmajax.simulation.laws import NIG, VarianceGamma
from carmajax.simulation.outliers import Outliers
from carmajax.svarma.estimation.preparation import structural_problem
from carmajax.svarma.estimation.refits import StructuralReplicator
from carmajax.svarma.results.study import StructuralStudy

_NO_VARIANCE = (
    "the driver has no variance, so there is no bound, the estimates of the scale grow with n and "
    "have no true value, and standard errors rest on moments that do not exist"
)
# The family that method="non_gaussian" fits to paths of each driver, unless it is given one.
_OWN_FAMILY: dict[type, str] = {NIG: "nig", VarianceGamma: "variance_gamma"}


def _variants(method: object) -> dict[str, Keywords]:
    """The keywords of `fit` that set each compared fit apart, by its label."""
    if isinstance(method, str):
        return {method: {"method": method}}
    if isinstance(method, list | tuple) and all(isinstance(x, str) for x in method):
        if not method or len(set(method)) < len(method):
            raise ValueError(f"method must list one or more distinct estimators, got {method!r}")
        return {name: {"method": name} for name in method}
    entries = list(method.items()) if isinstance(method, Mapping) else []
    if not entries or not all(isinstance(k, str) and isinstance(x, Mapping) for k, x in entries):
        raise TypeError(
            "method must be an estimator's name, a list of names, or a dict from labels to "
            f"keywords of fit, such as {{'light': {{'starts': 1}}}}; got {method!r}"
        )
    return {label: dict(keywords) for label, keywords in entries}


def _own_names(model: Model) -> list[str]:
    """A model that the keywords of `fit` name has no mean yet."""
    return model._with_mean(None).param_names


def _study_method(model: Model, keywords: Keywords, design: Observations) -> StudyMethod:
    """Validate the keywords of `fit` for a study of `model`."""
    if "model" in keywords:
        raise TypeError("give a model to start from as start=, not as model=")
    keywords, structure = dict(keywords), model._structure()
    start = keywords.pop("start", None)
    given = start is not None or any(
        keywords.get(x) is not None for x in ("order", "indices", "components", "cointegration")
    )
    of_truth = {"model": model} if structure is None else structure.keywords
    defaults = {"model": start} if given else of_truth
    if start is None and structure is not None:
        defaults = defaults | {"mean": model._space().mean is not None}
    spec = matched_up(specify(**defaults | keywords), design, None, None)[0]
    if structure is None and not given and model._starts_itself():
        spec = dataclasses.replace(spec, blank=True)
    correct = spec.structure == structure
    if structure is None and (correct or spec.factors):
        fitted = spec.model if spec.lags else spec.template(design.values.shape[1])._shown()
        correct = fitted is not None and _own_names(fitted) == _own_names(model)
    quick = model._search_is_costly and not (given or spec.fixed or "starts" in keywords)
    quick &= design.has_points and not spec.added and spec.initial == "stationary"
    return StudyMethod(spec, quick, structure is None and not (given or spec.blank), correct)


def _bulks(job: Replicator | StructuralReplicator, count: int, least: int) -> Iterator[Bulk]:
    if not isinstance(job, Replicator) or count < least:
        return
    specs, design = {label: way.spec for label, way in job.methods.items()}, job.design
    if piece := min(compiled_piece(spec, design) for spec in specs.values()):
        namings = {label: naming_of(x, design) for label, x in specs.items()}

        def record(index: int, outcomes: list[Outcome]) -> Record:
            fits = (estimate_of(x, naming, design) for x, naming in zip(outcomes, namings.values()))
            return {"fits": dict(zip(namings, map(study_record, fits)))}

        yield Bulk(np.arange(count), replicate, job.shared(), job.arguments, record, namings, piece)


def monte_carlo(
    model: Model,
    *,
    n: int | None = None,
    replications: int,
    key: Key,
    dt: float = 1.0,
    t: Times | None = None,
    yerr: ArrayLike | None = None,
    driver: Driver | None = None,
    outliers: Outliers | None = None,
    substeps: int | None = None,
    method: str | Sequence[str] | Mapping[str, Mapping[str, object]] = "qml",
    engine: str = "auto",
    workers: int | None = None,
    chunk_size: int | None = None,
    checkpoint: FilePath | None = None,
    progress: bool | None = None,
    time_unit: str | None = None,
    window: Window | None = None,
    group: Labels | None = None,
    random_mean: ArrayLike | None = None,
    executor: object = None,
    inputs: Inputs | None = None,
    random_slopes: RandomSlopes | None = None,
    regressors: ArrayLike | None = None,
    **keywords: Any,
) -> Any:
    """Simulate a model many times, fit each data set, and compare the estimates with the truth.

    Replication i fits path i of `simulate(..., key=key, paths=replications)`, and depends on
    nothing else. No fit starts at the true value: CARMA and MCARMA fits start from the data, and
    other models from a random guess that is off by a factor of 1.4 to 2 in every parameter.

    An `SVARMA` is fitted by `fit_svarma`, whose keywords it takes. The shocks of each finished fit
    are put in the order of the true ones.

    Args:
        model: the true model. Its structure is fitted, with a mean if it has one.
        n, key, dt, t, yerr, driver, outliers, substeps, time_unit, window, group: as in `simulate`.
        random_mean: the true variance between a panel's members, which the fits then estimate.
        inputs: `Inputs` with their true gain and response, which the fits then estimate.
        random_slopes, regressors: as in `simulate`. All the regressors are fitted, and their true
            slopes are zero: other values would only shift the estimates.
        replications: the number of data sets.
        method: an estimator of `fit`. To compare several on the same paths, give a list of them,
            or a dict from labels to keywords of `fit`.
        engine, workers, chunk_size, progress, executor: as in `fit_many`.
        checkpoint: a directory in which finished replications are saved. The same call resumes
            from it, also with more replications; another study is refused.
        keywords: any others of `fit`, such as `fixed`, `cov_type`, `starts`, or another `order`.
            `start=` is a model from which every fit starts, like `model=` in `fit`. `jitter=`
            may be the true covariance of the noise, which the fits then estimate in full.

    Returns a `Study`, or for several methods a `Comparison`, which maps each label to its `Study`.

    >>> model = cj.CARMA([0.6, 2.0], [1.0, 0.5])
    >>> study = cj.monte_carlo(model, n=500, replications=4, key=0)
    >>> study.estimates.shape, study.failures
    ((4, 4), {})
    """
    if is_traced(model, key, dt, t, yerr, driver):
        raise TypeError("monte_carlo needs concrete arguments; it cannot run under jit or vmap")
    # As in `fit`, True, "full" and a label for each row only ask for estimates.
    jitter, size = keywords.get("jitter"), len(system_of(model).mean)
    classes = jitter if np.ndim(jitter) == 1 and len(jitter) > size else None  # type: ignore[arg-type]
    jitter = None if classes is not None or isinstance(jitter, bool | np.bool_ | str) else jitter
    whole = whole_model(model, inputs, jitter, random_mean, random_slopes, group is not None)
    keywords |= {"random_slopes": list(slope_names(random_slopes))} if random_slopes else {}
    keywords |= {} if system_of(whole).between is None else {"random_mean": True}
    keywords |= {} if jitter is None else {"jitter": "full"}
    keywords |= {} if inputs is None else {"inputs": inputs}
    placing: Keywords = {"dt": dt, "t": t, "time_unit": time_unit, "window": window, "group": group}
    slopes = slope_keywords(random_slopes, regressors) if random_slopes else {}
    drawn: Keywords = {"yerr": yerr, "driver": driver, "outliers": outliers, "substeps": substeps}
    plan = experiment(whole, n, placing | slopes, inputs, drawn)
    count = as_count(replications, "replications")
    execution = Execution(engine, workers, chunk_size, checkpoint, progress, executor)
    variants = {label: keywords | changes for label, changes in _variants(method).items()}
    for variant in variants.values():
        for name in ("inputs", "random_slopes", "jitter"):  # these describe the data too
            given = [x.get(name) for x in (variant, keywords)]
            is_flag = name == "jitter" and all(
                isinstance(x, bool | np.bool_ | str | None) for x in given
            )
            if given[0] is not given[1] and not is_flag:
                raise ValueError(
                    f"all methods of a study share its {name}; give that beside method"
                )
        if variant.get("method") == "non_gaussian" and (family := _OWN_FAMILY.get(type(driver))):
            variant.setdefault("driver", family)

    # Dummy data, so that a fault of the design is raised now and not in every replication.
    shape = (plan.rows, len(plan.system.observation))
    dummy = np.random.default_rng(0).normal(size=shape)
    example = observe(dummy, yerr=yerr, regressors=regressors, classes=classes, **placing)
    example = with_inputs(with_slopes(example, slope_names(random_slopes)), inputs)
    studies: dict[str, Study] = {}
    job: Replicator | StructuralReplicator
    if (truth := structural(model)) is not None:
        if regressors is not None:
            raise ValueError("a study of an SVARMA takes no regressors")
        if truth is not model:
            raise TypeError("a study cannot fit a Parametric SVARMA; give the SVARMA and fixed=")
        problems = {k: structural_problem(truth, x, example) for k, x in variants.items()}
        job = StructuralReplicator(to_host(plan), as_key(key), to_host(truth), problems)
        noise = None
        for label, problem in problems.items():
            studies[label] = StructuralStudy(truth, plan, problem, example, count)
    else:
        methods = {
            label: _study_method(model, variant, example) for label, variant in variants.items()
        }
        job = Replicator(to_host(plan), as_key(key), example, methods)
        wild = driver is not None and not driver._has_cumulants()
        noise = plan.forcing and driver and (driver, None if wild else driver.cumulants(), substeps)
        cramer_rao = CramerRao(whole, example)
        for label, way in methods.items():
            names, values, notices = true_values(whole, way, example)
            fitted = (way.spec.method, way.spec.fixed, way.correct and not wild)
            notices += [_NO_VARIANCE] * wild
            studies[label] = Study(
                cramer_rao, *fitted, names, values, count, notices, driver, outliers
            )

    identity = {
        "model": (model, plan.system),
        "key": job.key,
        "n or times": (plan.rows, plan.steps, plan.rank, *example.placing),
        "yerr": plan.errors if regressors is None else (plan.errors, example.regressors),
        "driver": noise,
        "outliers": outliers,
        "fit settings": job.methods,
    }

    def features(label: str, level: float) -> dict[int, Record]:
        assert isinstance(job, Replicator)
        job_of_features = partial(job.features, label, level)
        plain = dataclasses.replace(execution, checkpoint=None)
        size = example.values.size
        return dict(
            run_batch(job_of_features, range(count), plain, values=size, identity=lambda: identity)
        )

    for label, study in studies.items() if truth is None else ():
        study._features = partial(features, label)

    def take(block: Block) -> None:
        for (label, naming), results in zip(block.bulk.about.items(), block.results):
            studies[label]._enter_block(Outcomes(block.members, results, naming), example)

    for index, record in run_batch(
        job,
        range(count),
        execution,
        values=example.values.size,
        identity=lambda: identity,
        bulks=partial(_bulks, job, count),
        take=take,
    ):
        for label, study in studies.items():
            study._enter(index, record["fits"][label] if "fits" in record else record)
    if all(np.isnan(study.estimates).all() for study in studies.values()):
        reason = next(iter(studies.values())).failures[0]
        raise ValueError(f"every replication failed; the first because {reason}")
    return studies[method] if isinstance(method, str) else Comparison(studies)

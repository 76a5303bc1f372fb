"""`save` and `load`, which store every result as one netCDF file."""

import json
import sys
from contextlib import nullcontext
from importlib import metadata
from pathlib import Path

import h5py
import xarray as xr

from maxent_ppl import __version__
from maxent_ppl.support import limits
from maxent_ppl.support.errors import InputError, outside_cause
from maxent_ppl.support.types import Unchecked

from .atomic import PathLike, as_path, require_writable, write_files
from .kinds import KINDS, Loaded, class_of, kind_of

FORMAT_VERSION = 1
_LIBRARIES = ("numpy", "scipy", "jax", "numpyro", "arviz", "xarray")
_HEADER = "maxent_ppl"


def save(result: Unchecked, path: PathLike) -> Path:
    """Write any result of this package to a netCDF file, atomically, and return its path.

    The file is written under a temporary name and then renamed, so Ctrl-C or a full disk leaves an
    earlier one whole. An overwritten file keeps its permissions.

    The rest of this text describes the file's layout, for other programs that read it. The root's
    attribute `maxent_ppl_kind` names one of the kinds below. Each is listed with its variables. A
    variable is absent if the result does not have it.

    - ``task``: `target` (context, input); or `contexts`, `diagonal`, `off_diagonal`.
    - ``maxent``: `alpha`, `beta`, `s` and `t` or `gamma`, `output_variance`, `input_variance`,
      `fixed_gains`, and those of its task. `entropy`, `residual` and `quadrature_error` are for
      other readers: `load` derives them again. Attribute `gains`.
    - ``non-linear maxent``: `incoming_variance`, `outgoing_variance`, `tolerance`, `entropy`,
      `information`, `information_error`, `bound`, and those of its task or responses. The rest is
      the solver's state, in units of `incoming_scale` and `outgoing_scale`. Attribute `activation`.
    - ``responses``: `probes`, `targets`. Attribute `activation`.
    - ``layer``: `incoming`, `outgoing`, `output_biases`. Attributes `activation`, `biased`,
      `names`.
    - ``network``: `output_weights`, `input_weights`, `gains`, `context_weights`. Attribute
      `activation`.
    - ``trained network``: `loss_curve`, `test_error`, `converged`, and those of a network. Group
      `task`.
    - ``rank-one rnn``: `m`, `n`, `input_weights`, `context_weights`, `output_weights`. Attribute
      `activation`.
    - ``rnn``: `recurrent`, or `m` and `n`; `input_weights`, `output_weights`, `biases`,
      `output_biases`, `initial_state`. Attributes `activation`, `form`, `readout`, `step_size`,
      `noise`; a step for each neuron is a variable.
    - ``stacked network``: attribute `last_step`. Groups `layer_0`, `layer_1`, …, each with its
      arrays and the JSON attribute `options`.
    - ``trials``: `inputs`, `targets` or `labels`, `mask`, `lengths`, `answers`. Attributes
      `classes`, `fixation`.
    - ``datatree``, a fit: ArviZ's groups `posterior`, `sample_stats` (with `lp` for your own
      model), `observed_data`, `log_likelihood`, `posterior_predictive`; `sampler_state`, for
      resuming; `maxent` or `task`. Binary gains are int8. The `posterior` has the JSON attributes
      `latent` and `summaries`, which tell `diagnose` what must move and what to judge, and `sites`,
      which gives the NumPyro site of each renamed variable.
    - ``diagnosis``: table `table`. JSON attributes `verdict`, `unchecked`, `unjudged`.
    - ``explanation``: `information`, `extra_information`, `extra_interval`, `p_value`,
      `pinned_tolerance`, `information_error`, `baseline_information`, `baseline_error`,
      `wider_move`. Groups `core`, `maxent`, `fitted_trials`. Tables `performance`, `curve`,
      `structure`, `examples`, `baseline`, `wide`. Attribute `no_p_value`; JSON attribute
      `problems`.
    - ``ensemble``: `states` (each kept network's free weights, array after array; the last has no
      task), `draws` and `window` (indices into them), `held_out`, `springs`. Attributes `level`,
      `multiplier`, `information`, `information_error`; JSON attributes `problems`, `notes`,
      `groups`. Tables `curve`, `performance`, `statistics`. Groups `trials`, `fit`, `network`
      (absent for a live model); and `weights`, `labels` (a weight's group, or -1 if it is fixed),
      `signs` and `outputs`, whose numbered arrays are listed in `names`. Likewise `initial` and
      `hidden` (the weights under a mask), if the initial weights were held; and `code`, if the
      user's code was needed: frozen weights and buffers, and numbers by which to recognise it.
    - ``pooled ensembles``: `p_value`. Tables `statistics`, `by_network`, `networks`. JSON
      attributes `problems`, `notes`.
    - ``comparison``: `p_value`, `slope`. Groups `maxent`, `network`, `task`. Tables `table`,
      `structure`, `by_network`, `performance`, `psychometric`. JSON attributes `notes`, `warnings`.
    - ``dataset``, a sweep: as in memory.

    A table is a group with one variable per column along `row`, and a JSON attribute `index` that
    names its index columns.

    The root's other attributes are `maxent_ppl_format`, which is 1; `maxent_ppl_versions`, the
    versions of this package and its main libraries when the file was written, as JSON; and
    `settings`, the arguments and the seed of a result that has them, as JSON.
    """
    target = require_writable(path)
    write_files({target: encode(result)})
    return target


def load(path: PathLike) -> Loaded:
    """Read a result that `save` wrote, and close the file. Its class depends on the file."""
    source = as_path(path)
    if not source.is_file():
        raise InputError(f"There is no file at {source}. Check the path.")
    try:
        _require_size_limit(source)
        with xr.open_datatree(source, engine="h5netcdf", phony_dims="sort") as opened:
            tree = opened.load()
        return _restore(tree, source)
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError, RuntimeError) as error:
        if problem := outside_cause(error):
            raise InputError(f"{source} {problem}") from None
        raise InputError(
            f"{source} is damaged or was not written by maxent_ppl.save ({error}). "
            "For a network from elsewhere, use read_arrays."
        ) from None


def is_saved_result(path: Path) -> bool:
    """Whether `save` wrote this file."""
    try:
        with h5py.File(path, "r") as file:
            return f"{_HEADER}_format" in file.attrs
    except OSError:
        return False


def encode(result: Unchecked) -> memoryview:
    """Return the bytes of a result's file.

    They are built in memory, because HDF5 can crash if it writes to a full disk.
    """
    tree = tagged(result)
    limits.require_memory(2 * tree.nbytes, "Saving this result", "Save a smaller one.")
    if tree.nbytes > limits.MAX_FILE_BYTES:
        raise InputError(
            f"The result holds {tree.nbytes / 2**30:.1f} GiB, past the limit of "
            f"{limits.MAX_FILE_BYTES // 2**30} GiB for one file. Save it in parts."
        )
    versions = {"maxent-ppl": __version__} | {name: metadata.version(name) for name in _LIBRARIES}
    tree.attrs |= {f"{_HEADER}_format": FORMAT_VERSION, f"{_HEADER}_versions": json.dumps(versions)}
    dask = sys.modules.get("dask")
    try:
        # Under a default Dask client, xarray would ask the cluster for a lock on this buffer.
        with dask.config.set(scheduler="synchronous") if dask else nullcontext():
            return tree.to_netcdf(engine="h5netcdf")
    except (TypeError, ValueError) as error:
        raise InputError(f"netCDF cannot hold part of this result; remove it: {error}") from None


def tagged(result: Unchecked) -> xr.DataTree:
    """Return a result's tree, tagged with its kind so that `untagged` can restore it."""
    if isinstance(result, xr.DataTree):
        kind, tree = "datatree", result.copy()
    elif isinstance(result, xr.Dataset):
        kind, tree = "dataset", xr.DataTree(result.copy())
    elif registered := kind_of(result):
        kind, tree = registered, result.to_datatree()
    else:
        if hasattr(result, "to_datatree"):
            result.to_datatree()  # it may know why it cannot be saved
        raise InputError(
            f"Cannot save a {type(result).__name__}. Pass a result of this package, then the path."
        )
    tree.attrs = {**tree.attrs, f"{_HEADER}_kind": kind}
    return tree


def untagged(tree: xr.DataTree) -> Loaded:
    return class_of(tree.attrs[f"{_HEADER}_kind"]).from_datatree(tree)


def _restore(tree: xr.DataTree, source: Path) -> Loaded:
    if f"{_HEADER}_format" not in tree.attrs:
        raise ValueError("it has no format version")
    version, kind = (tree.attrs.pop(f"{_HEADER}_{field}") for field in ("format", "kind"))
    del tree.attrs[f"{_HEADER}_versions"]
    if version > FORMAT_VERSION:
        raise InputError(
            f"{source} has format version {version}, and this release reads up to "
            f"{FORMAT_VERSION}. Upgrade maxent-ppl."
        )
    if kind == "datatree":
        return tree
    if kind == "dataset":
        return tree.to_dataset()
    if kind not in KINDS:
        raise InputError(f"{source} holds a {kind!r}, which is newer. Upgrade maxent-ppl.")
    return class_of(kind).from_datatree(tree)


def _require_size_limit(source: Path) -> None:
    sizes: list[int] = []
    with h5py.File(source, "r") as file:
        file.visititems(lambda _, item: sizes.append(getattr(item, "nbytes", 0)))
    limits.require_file_size(sum(sizes), source)

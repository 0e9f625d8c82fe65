import jax
import numpy as np

from jaxcred.models.loss.particles.excess import ExcessLaw


def test_rows_that_are_drawn_stand_for_those_that_are_left_out():
    crowds = np.append(np.arange(60, 0, -1), np.zeros(10, int))
    counts = np.repeat(np.arange(70, dtype=np.int32), crowds)
    keys = jax.random.split(jax.random.key(0), 2000)
    laws = jax.device_get(jax.jit(jax.vmap(lambda key: ExcessLaw.starting(counts, 70, key)))(keys))
    weights = np.take_along_axis(np.pad(laws.weight, ((0, 0), (0, 1))), laws.row, 1)
    starts = np.take_along_axis(np.pad(laws.start, ((0, 0), (0, 1))), laws.row, 1)
    assert (starts == counts)[weights > 0].all() and (weights == 0).any()
    each = weights[:, np.flatnonzero(np.diff(counts, prepend=-1))]  # one particle of each count
    assert (np.abs(each.mean(0) - 1) < 4 * each.std(0) / np.sqrt(len(keys))).all()

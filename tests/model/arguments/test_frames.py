import pandas as pd
import pytest

import ipi_petsc as ipi
from labelled_tables import ACTIONS, COSTS, FRAMES, LONG, PIVOT, REPAIR, RUN, STATES, VALUE, check


def test_frames_are_aligned_by_label():
    labels = {"state_labels": STATES, "action_labels": ACTIONS}
    by_pair = LONG.pivot_table(index=["state", "action"], columns="next_state", values="probability", fill_value=0)
    for P, costs, keywords in (
        ([RUN, REPAIR], PIVOT, labels),
        ([RUN, REPAIR], PIVOT.stack(), labels),
        ([RUN, REPAIR], PIVOT.loc[STATES, ACTIONS], {}),
        ([RUN, REPAIR], pd.DataFrame(COSTS)[::-1], labels),
        ([FRAMES[0].sort_index(axis=1), FRAMES[1].sort_index()], PIVOT[ACTIONS], {}),
        (dict(zip(ACTIONS, FRAMES, strict=True)), PIVOT, {}),
        (by_pair, PIVOT.loc[STATES, ACTIONS], {}),
        (by_pair.swaplevel(), COSTS, labels),
    ):
        check(mdp := ipi.MDP(P, costs=costs, discount=0.9, **keywords))
    assert ipi.solve(mdp, initial_value=pd.Series(VALUE).sort_index(), atol=1e-9).iterations == 0
    for P, costs, message in (
        ([RUN, REPAIR], PIVOT, "alphabetical.*state_labels"),
        (FRAMES, PIVOT, "alphabetical.*action_labels"),
        (FRAMES, PIVOT[ACTIONS].rename(index={"worn": "used"}), "'used', which is no state"),
        (LONG, COSTS, "ipi.load"),
    ):
        with pytest.raises(ipi.ModelError, match=message):
            ipi.MDP(P, costs=costs, discount=0.9)

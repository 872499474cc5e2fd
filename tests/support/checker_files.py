"""One model in each text format of the model checkers.

State 0 may wait (to itself with 1/4, else on) or go on; state 1 returns. The structure "pay" gives 2.5 in state 1,
4 for waiting into state 1 and 3.5 for going; "time" gives 5 in state 0.
"""

import numpy as np

P = np.array([[[0.25, 0.75], [0, 1]], [[1, 0], [1, 0]]])
PAY, TIME = np.array([[3, 3.5], [2.5, 2.5]]), np.array([[5, 5], [0, 0]])

_TRA = "2 3 4\n0 0 0 1/4 wait\n0 0 1 0.75 wait\n0 1 1 1 go\n1 0 0 1 wait\n"
_LAB = '0="init" 1="deadlock" 2="the goal"\n0: 0\n1: 2\n'
_SREW = '# Reward structure "pay"\n# State rewards\n2 1\n1 2.5\n'
_TREW = '# Reward structure "pay"\n# Transition rewards\n2 3 2\n0 0 1 4\n0 1 1 7/2\n'
_TIME = '# Reward structure "time"\n# State rewards\n2 1\n0 5\n'
TEXTS = {
    "m.tra": _TRA,
    "m.lab": _LAB,
    "m.srew": _SREW,
    "m.trew": _TREW,
    "time.srew": _TIME,
    "m.pexp": f"# Transitions (MDP)\n{_TRA}\n# States\n(x)\n0:(0)\n1:(1)\n\n# Labels\n{_LAB}\n{_SREW}\n{_TREW}{_TIME}",
    "rows.tra": "2 3 4\n0 1/4:0 0.75:1 wait\n0 1:1 go\n1 1:0 wait\n",
    "storm.tra": "mdp\n0 0 0 0.25\n0 0 1 0.75\n0 1 1 1\n1 0 0 1\n",
    "storm.rew": "1 2.5\n",
    "storm.trans.rew": "0 0 1 4\n0 1 1 3.5\n",
    "storm.lab": "#DECLARATION\ninit goal deadlock\n#END\n0 init\n1 goal\n",
    "m.drn": """// a comment
@type: MDP
@parameters

@reward_models
pay time
@nr_states
2
@nr_choices
3
@model
state 0 [0, 5] init
//[x=0]
\taction wait [3, 0]
\t\t0 : 1/4
\t\t1 : 0.75
\taction go [3.5, 0]
\t\t1 : 1
state 1 [2.5, 0] "the goal"
\taction wait [0, 0]
\t\t0 : 1
""",
}

"""How much work each part of the search may do.

Budgets count rounds, nodes and numbers, never seconds, so every machine gives the same answer.
"""

from __future__ import annotations

from typing import NamedTuple


class Budget(NamedTuple):
    """A count that falls as each of the things counted gets larger."""

    work: float
    least: int
    most: int

    def at(self, size: float) -> int:
        return int(min(max(self.work / max(size, 1), self.least), self.most))


# Refinement

#: Rounds of one run. Cuts in rank 3 need about fifty.
ROUNDS = 300
#: Rounds in a row with no gain. Past ten, gains are noise, but a convex problem may yet be proved.
IDLE_ROUNDS, IDLE_CONVEX_ROUNDS = 10, 30
#: Infeasible rounds in a row, where the rows may be wrong and so prove nothing.
INFEASIBLE_ROUNDS = 30
#: Rounds that only have to come close: for one smoothing window, or to try out a start.
ROUGH_ROUNDS = 5
#: Times that a term with no spread is offered a way out, by the size of all the cuts.
WAYS_OUT = Budget(1e4, 0, 5)
#: Old cuts that a term keeps beside its curved row. An interior-point method pays for each in full.
KEPT_CUTS = Budget(2e4, 1, 100)

# The exact tier

#: Integer programs of an outer approximation. Each shows a new plan, and few are needed.
PLANS = 100
#: Rounds with curved rows that only bring the point closer, for the sake of the bound.
CLOSING_ROUNDS = 15
#: Rounds of cuts that only close the gap, by their coefficients. High rank needs the most.
PROOF_ROUNDS = Budget(3e5, 2, 100)
#: Nodes of an integer program whose proof can wait, or is of no use.
BRIEF_NODES = 500
#: Nodes of the scenario model, by its coefficients. It proves in few nodes or not at all.
SCENARIO_NODES = Budget(2e7, 500, 20_000)

# Descent

#: Halvings of the way from a point that holds to a cheaper one that fails.
BISECTIONS = 12
#: The smoothing windows, as shares of the risk. A wide one sees past the noise of a sample.
WINDOWS = (1.0, 0.5, 0.25, 0.12, 0.06)
#: The windows from each new start. The last is narrow, since a wide one hides a cliff.
RESTART_WINDOWS = (0.15, 0.03)
#: Points that SLSQP tries for each window: in a descent, and from each new start.
SMOOTH_POINTS, RESTART_POINTS = 100, 25
#: The most Vars, constraints and chance constraints for SLSQP, whose matrices are dense.
DENSE_COLUMNS, DENSE_ROWS, DENSE_REQUIREMENTS = 150, 300, 30
#: Starts for SLSQP, by the numbers that one of its steps handles.
DENSE_STARTS = Budget(3e6, 0, 50)
#: Starts for the refinement, by the numbers that one of its rounds handles.
SPARSE_STARTS = Budget(1e6, 0, 20)
#: The Vars at a bound that restarts may move. Those with higher reduced costs seldom help.
FAVOURED = 20
#: The best ends of restarts that are refined. Draws cannot tell close ones apart.
FINALISTS = 3
#: Times that the scenarios to give up are chosen anew. Two or three usually settle it.
CHOICES = 20
#: Exchanges of scenarios in a row with no gain, by the coefficients of the program.
IDLE_EXCHANGES = Budget(2e5, 3, 15)

# Joint constraints

#: A descent gets lost past both of these: rows, and rows times the continuous Vars that turn them.
JOINT_ROWS, JOINT_SIZE = 12, 1000
#: The most rows for which it can still improve on a good point.
POLISHED_ROWS = 100
#: Times that risk is moved between more rows than that, by their coefficients.
ALLOCATIONS = Budget(1e5, 11, 28)
#: Points that are then verified. The second or the third usually holds.
SHIFTS = 6
#: Integer programs on the way to the right risk.
ALLOCATED_PLANS = 4

# The walk

#: Moves in one step: enough for two items to swap places.
RADIUS = 4
#: Steps in a row with no gain, after which the radius doubles.
NEAR_STEPS = 3
#: Nodes for one step. Its program is only a model, so it need not be solved to the end.
STEP_NODES = 100
#: Steps in a row with no gain, by the coefficients of a step's program.
IDLE_STEPS = Budget(3e4, 2, 20)
#: How many of those a step counts for, if the model rules out a gain by more than it ever erred.
CONVINCING = 3
#: The same, when the exact tier comes next and needs only a first point.
BRIEF_IDLE_STEPS = 2
#: The most coefficients for which plans are tried that cuts, which may be wrong, rule out.
DOUBTED_SIZE = 3000
#: Times that a point is rounded. Each asks for twice the room that the last one lacked.
ROUNDINGS = 4
#: Steps while no plan is verified, and steps in all.
LOST_STEPS, STEPS = 60, 400

# Estimates

#: The failures that common draws should show, so that a move's effect stands out from the noise.
FAILING_DRAWS = 400
#: The same for each random coefficient, since a search among many moves finds the luckiest.
FAILING_DRAWS_EACH = 10
#: Draws of one requirement, by its random coefficients, which are all held for each draw.
DRAWS = Budget(1e7, 1024, 2**16)

# Subproblems

#: Rounds of solving the outcomes and planning again: in all, and before more draws are taken.
DECOMPOSITION_ROUNDS, ROUNDS_ON_SAME_DRAWS = 200, 15
#: The draws that guide the search: the fewest and the most, in all and in a tail.
GUIDING_DRAWS, DRAWS_IN_TAIL = (512, 8192), (100, 3000)
#: In about microseconds: what solving them all may take, between those numbers.
GUIDING_WORK = 6e5
#: The first plans are far off, so few draws show them the way.
PARTS_OF_THE_DRAWS = 1 / 16, 1 / 4, 1
#: Planes for each outcome. Old ones are far below the newest, and each costs time in every round.
PLANES_KEPT = 8
#: Verifications, once one has passed. Each costs as much as the whole search before it.
VERIFICATIONS = 3
#: Scenarios up to which each can have rows of its own.
EXACT_SCENARIOS = 1000
#: If no more may fail, branch and bound on those rows ends before a search on planes would.
FEW_FAILING_SCENARIOS = 20

# Nonlinear models

#: The most that SLSQP is given. Each of its steps takes the cube of the columns.
SLSQP_COLUMNS, SLSQP_ROWS, SLSQP_INTEGERS = 200, 1000, 20
#: Points of one descent, besides four for each column; descents from one start; and nodes.
SLSQP_POINTS, SLSQP_DESCENTS, SLSQP_NODES = 100, 8, 100
#: Points that are nearly the best one again, with no gain. A smooth descent has two or three.
SLSQP_IDLE_POINTS = 12
#: Starts where a limit is not smooth or the first ones fail, and those that one round may try.
STARTS, STARTS_IN_A_ROUND = 12, 3
#: Rounds from each start, on few draws.
ROUNDS_FROM_A_START = 10
#: Linearisations for one plan. Each halves the error where the optimum is not a vertex.
LINEARISATIONS = 60
#: Draws in the tail that is averaged: at first, and the fewest and the most at the end.
SMOOTHING_DRAWS = 128, 512, 4096
#: In about microseconds: what evaluating them all may take, and what sorting adds for each.
SMOOTHING_WORK, SORTING_WORK = 4e3, 0.1
#: The points that find the ways to fail.
PARTICLES = 256
#: Scenarios that get rows of their own in each round, besides one for each Var.
WATCHED_SCENARIOS = 10
#: The share of the risk that a quantile by outcome is averaged over, on either side.
QUANTILE_WINDOW = 0.4

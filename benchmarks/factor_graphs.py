"""Factor graphs beside GTSAM, and their growth with size. Building a graph is timed for neither."""

import sys
import tempfile

import torch

from .common import describe_machine, heading, in_new_process, median_time, peak_gigabytes, row, timed
from .models import graphs


def first_call():
    """The extra seconds that a process's first fit takes."""
    graph = graphs.PoseGraph.load("w100.graph").graph()
    first, second = (timed(lambda: graph.fit(False))[0] for _ in range(2))
    return first - second


def growth(unknowns):
    graphs.pendulum(100)[0].fit(False)
    graph, before = graphs.pendulum(unknowns)[0], peak_gigabytes()
    seconds, result = median_time(lambda: graph.fit(False), 5 if unknowns < 10**6 else 1)
    return result.converged, result.steps, seconds / result.steps, peak_gigabytes() - before, peak_gigabytes()


def ordering(with_metis):
    if not with_metis:
        sys.modules["pymetis"] = None
    first_call()
    graph = graphs.PoseGraph.load().graph()
    return timed(lambda: with_marginals(graph))[0]


def with_marginals(graph):
    result = graph.fit(False)
    return result, result.mean("pose"), result.covariance("pose")


def refined_marginals(graph):
    return graph.fit(False).refine(progress=False).covariance("pose")


def main():
    describe_machine()
    with tempfile.TemporaryDirectory() as cache:
        heading("Extra seconds of the first fit in a process", ["compiling", "from the cache"])
        row(*(in_new_process("factor_graphs", "first_call", env={"NUMBA_CACHE_DIR": cache}) for _ in range(2)))
    first_call()

    heading(
        "Means and all marginals",
        ["graph", "converged", "steps", "seconds", "GTSAM's seconds", "ratio", "ratio, refined"],
    )
    plaza, solved = graphs.Plaza.load(), {}
    for name, problem in (("Plaza1", plaza), ("w10000", graphs.PoseGraph.load())):
        graph, peer = problem.graph(), problem.gtsam_graph()
        seconds, (result, *ours) = median_time(lambda graph=graph: with_marginals(graph))
        peer_seconds, theirs = median_time(lambda peer=peer: graphs.solve_with_gtsam(*peer))
        refined_seconds, refined = median_time(lambda graph=graph: refined_marginals(graph))
        solved[name], solved[f"{name}, refined"] = (ours, theirs), ((ours[0], refined), theirs)
        row(
            name,
            result.converged,
            result.steps,
            seconds,
            peer_seconds,
            seconds / peer_seconds,
            refined_seconds / peer_seconds,
        )

    heading("Seconds for w10000", ["with pymetis", "without"])
    row(*(in_new_process("factor_graphs", "ordering", flag) for flag in (True, False)))

    heading("Our marginal sd over GTSAM's: 5%, median, 95%", ["graph", "x", "y", "heading"])
    for name, (ours, theirs) in solved.items():
        ratios = (ours[1].diagonal(0, 1, 2) / theirs[1].diagonal(0, 1, 2)).sqrt()
        quantiles = ratios.quantile(torch.tensor([0.05, 0.5, 0.95], dtype=ratios.dtype), 0).T
        row(name, *(", ".join(f"{value:.2f}" for value in column) for column in quantiles))

    heading(
        "Plaza1 position RMSE in metres",
        ["dead reckoning", "GTSAM", "torch-ngd", "10% outliers, Gaussian", "Student-t"],
    )
    corrupted = graphs.Plaza.load(outliers=0.1)
    estimates = [plaza.dead_reckoning, solved["Plaza1"][1][0], solved["Plaza1"][0][0]]
    row(*map(plaza.rmse, estimates + [corrupted.graph(robust).fit(False).mean("pose") for robust in (False, True)]))

    heading("Stereo depth: bias in cm over 400,000 trials", ["MAP", "torch-ngd"])
    graph, depth, disparity = graphs.stereo(400_000)
    row(
        *(
            100 * float((found - depth).mean())
            for found in (graphs.stereo_modes(disparity), graph.fit(False).mean("depth")[:, 0])
        )
    )

    heading("A nonlinear chain", ["unknowns", "converged", "steps", "seconds a step", "GB added by the fit", "peak GB"])
    for unknowns in (10**4, 10**5, 10**6):
        row(f"{unknowns:,}", *in_new_process("factor_graphs", "growth", unknowns))


if __name__ == "__main__":
    main()

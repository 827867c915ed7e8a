"""Factor graphs for torch-ngd and for GTSAM: two data sets from the gtsam wheel, and two simulated."""

from __future__ import annotations

import importlib.util
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import scipy.io
import torch

from torch_ngd.sparse import FactorGraph

ODOMETRY_SD = (0.02, 0.01, 0.005)
RANGE_SD, POSE_PRIOR_SD, BEACON_PRIOR_SD = 0.6, 0.01, 0.1


def data_file(name: str) -> Path:
    return Path(importlib.util.find_spec("gtsam").origin).parent / "Data" / name


def between(first, second, measured):
    """The second pose as seen from the first, less its measurement."""
    dx, dy, turn = second - first
    cos, sin = first[2].cos(), first[2].sin()
    turn = turn - measured[2]
    wrapped = turn - 2 * torch.pi * torch.round(turn / (2 * torch.pi))
    return torch.stack([cos * dx + sin * dy - measured[0], cos * dy - sin * dx - measured[1], wrapped])


@dataclass
class Plaza:
    """Range-only localisation, with ground truth."""

    odometry: torch.Tensor
    dead_reckoning: torch.Tensor
    truth: torch.Tensor
    beacons: torch.Tensor
    pose_index: torch.Tensor
    beacon_index: torch.Tensor
    ranges: torch.Tensor

    @classmethod
    def load(cls, outliers: float = 0.0, seed: int = 0) -> Plaza:
        data = scipy.io.loadmat(data_file("Plaza1_.mat"))
        (_, distance, turn), truth, readings = data["DR"].T, data["GT"], data["TD"]
        times = truth[:, 0]
        nearest = np.searchsorted((times[1:] + times[:-1]) / 2, readings[:, 0])
        which = (readings[:, 2, None] == data["TL"][:, 0]).argmax(1)
        ranges, random = readings[:, 3] / 1.07, np.random.default_rng(seed)
        corrupted = random.choice(len(ranges), round(outliers * len(ranges)), replace=False)
        ranges[corrupted] = random.uniform(0, ranges.max(), len(corrupted))
        odometry = np.c_[distance, np.zeros_like(turn), turn]
        arrays = odometry, data["DRp"][:, 1:], truth[:, 1:3], data["TL"][:, 1:], nearest, which, ranges
        return cls(*(torch.from_numpy(np.ascontiguousarray(array)) for array in arrays))

    def graph(self, robust: bool = False) -> FactorGraph:
        graph, sd = FactorGraph(), torch.tensor(ODOMETRY_SD, dtype=torch.float64)
        pose, beacon = graph.variables("pose", self.dead_reckoning), graph.variables("beacon", self.beacons)
        graph.add_residuals(lambda x, at: (x - at) / POSE_PRIOR_SD, pose[:1], data=(self.dead_reckoning[:1],))
        graph.add_residuals(lambda x, at: (x - at) / BEACON_PRIOR_SD, beacon, data=(self.beacons,))
        graph.add_residuals(lambda a, b, u: between(a, b, u) / sd, pose[:-1], pose[1:], data=(self.odometry,))

        def range_error(pose, beacon, measured):
            return ((pose[:2] - beacon).square().sum().sqrt() - measured) / RANGE_SD

        def student_t(pose, beacon, measured, degrees=4.0):
            return 0.5 * (degrees + 1) * torch.log1p(range_error(pose, beacon, measured) ** 2 / degrees)

        add, function = (graph.add_factors, student_t) if robust else (graph.add_residuals, range_error)
        add(function, pose[self.pose_index], beacon[self.beacon_index], data=(self.ranges,))
        return graph

    def gtsam_graph(self):
        import gtsam

        graph, values, noise = gtsam.NonlinearFactorGraph(), gtsam.Values(), gtsam.noiseModel
        count = len(self.dead_reckoning)
        for index, pose in enumerate(self.dead_reckoning.tolist()):
            values.insert(index, gtsam.Pose2(*pose))
        graph.addPriorPose2(0, values.atPose2(0), noise.Isotropic.Sigma(3, POSE_PRIOR_SD))
        for index, beacon in enumerate(self.beacons.numpy()):
            values.insert(count + index, beacon)
            graph.addPriorPoint2(count + index, beacon, noise.Isotropic.Sigma(2, BEACON_PRIOR_SD))
        sd = noise.Diagonal.Sigmas(np.array(ODOMETRY_SD))
        for index, move in enumerate(self.odometry.tolist()):
            graph.add(gtsam.BetweenFactorPose2(index, index + 1, gtsam.Pose2(*move), sd))
        sd = noise.Isotropic.Sigma(1, RANGE_SD)
        for pose, beacon, z in zip(
            self.pose_index.tolist(), self.beacon_index.tolist(), self.ranges.tolist(), strict=True
        ):
            graph.add(gtsam.RangeFactor2D(pose, count + beacon, z, sd))
        return graph, values

    def rmse(self, poses: torch.Tensor) -> float:
        return float((poses[:, :2] - self.truth).square().sum(1).mean().sqrt())


@dataclass
class PoseGraph:
    """A loopy pose graph in TORO's format. `sd` scales its edges' noise, which the file gives as the identity."""

    poses: torch.Tensor
    pairs: torch.Tensor
    moves: torch.Tensor
    sd: float = 1.0
    prior_sd: float = POSE_PRIOR_SD

    @classmethod
    def load(cls, name: str = "w10000.graph", sd: float = 1.0) -> PoseGraph:
        lines = [line.split() for line in data_file(name).read_text().splitlines()]
        poses = torch.from_numpy(np.array([line[2:5] for line in lines if line[0] == "VERTEX2"], float))
        edges = torch.from_numpy(np.array([line[1:6] for line in lines if line[0] == "EDGE2"], float))
        return cls(poses, edges[:, :2].long(), edges[:, 2:], sd)

    def graph(self) -> FactorGraph:
        graph = FactorGraph()
        pose = graph.variables("pose", self.poses)
        graph.add_residuals(lambda x, at: (x - at) / self.prior_sd, pose[:1], data=(self.poses[:1],))
        first, second = pose[self.pairs[:, 0]], pose[self.pairs[:, 1]]
        graph.add_residuals(lambda a, b, u: between(a, b, u) / self.sd, first, second, data=(self.moves,))
        return graph

    def gtsam_graph(self):
        import gtsam

        graph, values = gtsam.NonlinearFactorGraph(), gtsam.Values()
        for index, pose in enumerate(self.poses.tolist()):
            values.insert(index, gtsam.Pose2(*pose))
        graph.addPriorPose2(0, values.atPose2(0), gtsam.noiseModel.Isotropic.Sigma(3, self.prior_sd))
        sd = gtsam.noiseModel.Isotropic.Sigma(3, self.sd)
        for (first, second), move in zip(self.pairs.tolist(), self.moves.tolist(), strict=True):
            graph.add(gtsam.BetweenFactorPose2(first, second, gtsam.Pose2(*move), sd))
        return graph, values


def stereo(trials: int, seed: int = 0) -> tuple[FactorGraph, torch.Tensor, torch.Tensor]:
    """Independent depths from disparities (after Barfoot, Forbes and Yoon): the graph, truth and data."""
    source = torch.Generator().manual_seed(seed)
    scores = torch.nn.init.trunc_normal_(torch.empty(trials, dtype=torch.float64), a=-4, b=4, generator=source)
    depth = 20 + 3 * scores
    disparity = 40 / depth + 0.3 * torch.randn(trials, generator=source, dtype=torch.float64)
    graph = FactorGraph()
    x = graph.variables("depth", torch.full((trials, 1), 20.0, dtype=torch.float64))
    graph.add_residuals(lambda x, y: torch.cat([(x - 20) / 3, (y - 40 / x) / 0.3]), x, data=(disparity,))
    return graph, depth, disparity


def stereo_modes(disparity: torch.Tensor) -> torch.Tensor:
    """The MAP depths, by search on a grid of 5 cm."""
    grid = torch.linspace(5, 35, 601, dtype=torch.float64)
    costs = (((grid - 20) / 3) ** 2 + ((part[:, None] - 40 / grid) / 0.3) ** 2 for part in disparity.split(2000))
    return torch.cat([grid[cost.argmin(1)] for cost in costs])


def pendulum(unknowns: int, seed: int = 0) -> tuple[FactorGraph, torch.Tensor]:
    """A damped, noisy pendulum seen through the sine of its angle: the graph and the true states."""
    count, random = unknowns // 2, np.random.default_rng(seed)
    sd, states = np.array([0.02, 0.05]), np.zeros((count, 2))
    for step, noise in enumerate(sd * random.standard_normal((count - 1, 2))):
        angle, speed = states[step]
        states[step + 1] = angle + 0.1 * speed + noise[0], 0.9 * speed - 0.1 * np.sin(angle) + noise[1]
    seen, scale = np.sin(states[:, 0]) + 0.1 * random.standard_normal(count), torch.from_numpy(sd)

    def motion(old, new):
        return (new - torch.stack([old[0] + 0.1 * old[1], 0.9 * old[1] - 0.1 * old[0].sin()])) / scale

    graph = FactorGraph()
    state = graph.variables("state", torch.zeros(count, 2, dtype=torch.float64))
    graph.add_residuals(lambda x: x, state[0])
    graph.add_residuals(motion, state[:-1], state[1:])
    graph.add_residuals(lambda x, y: (x[0].sin() - y) / 0.1, state, data=(seen,))
    return graph, torch.from_numpy(states)


def solve_with_gtsam(graph, start) -> tuple[torch.Tensor, torch.Tensor]:
    """Levenberg–Marquardt and every marginal: the poses, and their covariances in global coordinates."""
    import gtsam

    values = gtsam.LevenbergMarquardtOptimizer(graph, start).optimize()
    marginals = gtsam.Marginals(graph, values)
    blocks = [marginals.marginalCovariance(key) for key in values.keys()]  # noqa: SIM118
    poses = gtsam.utilities.extractPose2(values)
    turn = np.tile(np.eye(3), (len(poses), 1, 1))
    turn[:, 0, 0] = turn[:, 1, 1] = np.cos(poses[:, 2])
    turn[:, 1, 0], turn[:, 0, 1] = np.sin(poses[:, 2]), -np.sin(poses[:, 2])
    return torch.from_numpy(poses.copy()), torch.from_numpy(turn @ np.stack(blocks[: len(poses)]) @ turn.mT)

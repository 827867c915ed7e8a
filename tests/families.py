"""Every class in `pyro.distributions`, as a function of one number, or with the reason why it cannot be."""

import pyro.distributions as d
import torch
from torch import eye, ones, tensor, zeros


def vec(u, size=2):
    return u * torch.linspace(1, -0.5, size)


def chain(kind, u, *first):
    noise = d.Normal(zeros(1), 1.0).to_event(1)
    step = d.Normal(vec(u, 1), 0.5).to_event(1)
    if kind is d.GammaGaussianHMM:
        noise, step = (d.MultivariateNormal(each.mean, torch.diag(each.variance)) for each in (noise, step))
    return kind(*first, noise, 0.7 * eye(1), step, eye(1), noise, duration=4)


def joint(u, size):
    return d.MultivariateNormal(vec(u, size), eye(size) + 0.3)


def torus(u):
    return d.SineBivariateVonMises(0.3 * u, tensor(0.0), tensor(6.0), tensor(6.0), tensor(0.5))


def rejector(u):
    return d.Rejector(d.Normal(u, 1.0), lambda x: torch.full_like(x, -0.5), tensor(-0.5))


FAMILIES = {
    "AVFMultivariateNormal": lambda u: d.AVFMultivariateNormal(vec(u), eye(2), zeros(2, 1, 2)),
    "AffineBeta": lambda u: d.AffineBeta(4 * u.exp(), tensor(4.0), tensor(1.0), tensor(2.0)),
    "AsymmetricLaplace": lambda u: d.AsymmetricLaplace(u, 1.0, 1.3),
    "Bernoulli": lambda u: d.Bernoulli(logits=u),
    "Beta": lambda u: d.Beta(4 * u.exp(), 4.0),
    "BetaBinomial": lambda u: d.BetaBinomial(4 * u.exp(), 4.0, 10),
    "Binomial": lambda u: d.Binomial(10, logits=u),
    "Categorical": lambda u: d.Categorical(logits=vec(u, 3)),
    "Cauchy": lambda u: d.Cauchy(u, 2.0),
    "Chi2": lambda u: d.Chi2(6 * u.exp()),
    "CoalescentTimes": lambda u: d.CoalescentTimes(zeros(4), u.exp()),
    "CoalescentTimesWithRate": lambda u: d.CoalescentTimesWithRate(zeros(4) + 3, u.exp() * ones(4)),
    "ContinuousBernoulli": lambda u: d.ContinuousBernoulli(logits=u),
    "Dirichlet": lambda u: d.Dirichlet(5 * vec(u, 3).exp()),
    "DirichletMultinomial": lambda u: d.DirichletMultinomial(5 * vec(u, 3).exp(), 8),
    "DiscreteHMM": lambda u: d.DiscreteHMM(zeros(2), eye(2), d.Normal(u + torch.arange(2), 1.0), duration=5),
    "ExpandedDistribution": lambda u: d.ExpandedDistribution(d.Normal(u, 1.0), ()),
    "Exponential": lambda u: d.Exponential(u.exp()),
    "ExtendedBetaBinomial": lambda u: d.ExtendedBetaBinomial(4 * u.exp(), tensor(4.0), tensor(10.0)),
    "ExtendedBinomial": lambda u: d.ExtendedBinomial(tensor(10.0), logits=u),
    "FisherSnedecor": lambda u: d.FisherSnedecor(9 * (0.5 * u).exp(), 20.0),
    "FoldedDistribution": lambda u: d.FoldedDistribution(d.Normal(4 + u, 1.0)),
    "Gamma": lambda u: d.Gamma(5.0, u.exp()),
    "GammaGaussianHMM": lambda u: chain(d.GammaGaussianHMM, u, d.Gamma(9.0, 9.0)),
    "GammaPoisson": lambda u: d.GammaPoisson(5.0, u.exp()),
    "GaussianHMM": lambda u: chain(d.GaussianHMM, u),
    "GaussianMRF": lambda u: d.GaussianMRF(joint(0 * u, 1), joint(0 * u, 2).expand([3]), joint(u, 2).expand([3])),
    "GaussianScaleMixture": lambda u: d.GaussianScaleMixture(vec(u).exp(), zeros(2), tensor([1.0, 1.3])),
    "GeneralizedPareto": lambda u: d.GeneralizedPareto(tensor(0.0), u.exp(), tensor(0.1)),
    "Geometric": lambda u: d.Geometric(logits=u),
    "GroupedNormalNormal": lambda u: d.GroupedNormalNormal(vec(u), ones(2), ones(4), tensor([0, 0, 1, 1])),
    "Gumbel": lambda u: d.Gumbel(u, 1.0),
    "HalfCauchy": lambda u: d.HalfCauchy(u.exp()),
    "HalfNormal": lambda u: d.HalfNormal(u.exp()),
    "Independent": lambda u: d.Independent(d.Normal(vec(u), 1.0), 1),
    "IndependentHMM": lambda u: d.IndependentHMM(chain(d.GaussianHMM, u).expand([2])),
    "InverseGamma": lambda u: d.InverseGamma(9.0, 9 * u.exp()),
    "Kumaraswamy": lambda u: d.Kumaraswamy(3 * u.exp(), 3.0),
    "LKJ": lambda u: d.LKJ(2, 6 * u.exp()),
    "LKJCholesky": lambda u: d.LKJCholesky(2, 6 * u.exp()),
    "LKJCorrCholesky": lambda u: d.LKJCorrCholesky(2, 6 * u.exp()),
    "Laplace": lambda u: d.Laplace(u, 1.0),
    "LogNormal": lambda u: d.LogNormal(u, 0.5),
    "LogNormalNegativeBinomial": lambda u: d.LogNormalNegativeBinomial(tensor(5.0), u, tensor(0.3)),
    "Logistic": lambda u: d.Logistic(u, 1.0),
    "LogisticNormal": lambda u: d.LogisticNormal(vec(u), 0.5),
    "LowRankMultivariateNormal": lambda u: d.LowRankMultivariateNormal(vec(u), ones(2, 1), ones(2)),
    "MaskedDistribution": lambda u: d.Normal(u, 1.0).mask(tensor(True)),
    "MaskedMixture": lambda u: d.MaskedMixture(tensor(True), d.Normal(-u, 1.0), d.Normal(u, 2.0)),
    "MixtureOfDiagNormals": lambda u: d.MixtureOfDiagNormals(u + eye(2), ones(2, 2), zeros(2)),
    "MixtureOfDiagNormalsSharedCovariance": lambda u: d.MixtureOfDiagNormalsSharedCovariance(
        u + eye(2), ones(2), zeros(2)
    ),
    "MixtureSameFamily": lambda u: d.MixtureSameFamily(d.Categorical(ones(2)), d.Normal(u + torch.arange(2), 1.0)),
    "Multinomial": lambda u: d.Multinomial(5, logits=vec(u, 3)),
    "MultivariateNormal": lambda u: joint(u, 2),
    "MultivariateStudentT": lambda u: d.MultivariateStudentT(9.0, vec(u), eye(2)),
    "NanMaskedMultivariateNormal": lambda u: d.NanMaskedMultivariateNormal(vec(u), eye(2) + 0.3),
    "NanMaskedNormal": lambda u: d.NanMaskedNormal(u, tensor(1.0)),
    "NegativeBinomial": lambda u: d.NegativeBinomial(5.0, logits=u),
    "Normal": lambda u: d.Normal(u, 1.0),
    "OMTMultivariateNormal": lambda u: d.OMTMultivariateNormal(vec(u), eye(2)),
    "OneHotCategorical": lambda u: d.OneHotCategorical(logits=vec(u, 3)),
    "OneHotCategoricalStraightThrough": lambda u: d.OneHotCategoricalStraightThrough(logits=vec(u, 3)),
    "OneOneMatching": lambda u: d.OneOneMatching(u * eye(3)),
    "OneTwoMatching": lambda u: d.OneTwoMatching(u * eye(4, 2)),
    "OrderedLogistic": lambda u: d.OrderedLogistic(u, tensor([-1.0, 1.0])),
    "Pareto": lambda u: d.Pareto(1.0, 5 * u.exp()),
    "Poisson": lambda u: d.Poisson(3 * u.exp()),
    "ProjectedNormal": lambda u: d.ProjectedNormal(1 + vec(u)),
    "Rejector": rejector,
    "RelaxedBernoulli": lambda u: d.RelaxedBernoulli(tensor(2.0), logits=u),
    "RelaxedBernoulliStraightThrough": lambda u: d.RelaxedBernoulliStraightThrough(tensor(2.0), logits=u),
    "RelaxedOneHotCategorical": lambda u: d.RelaxedOneHotCategorical(tensor(2.0), logits=vec(u, 3)),
    "RelaxedOneHotCategoricalStraightThrough": lambda u: d.RelaxedOneHotCategoricalStraightThrough(
        tensor(2.0), logits=vec(u, 3)
    ),
    "SineBivariateVonMises": torus,
    "SineSkewed": lambda u: d.SineSkewed(torus(u), tensor([0.1, 0.1])),
    "SkewLogistic": lambda u: d.SkewLogistic(u, 1.0, 2.0),
    "SoftAsymmetricLaplace": lambda u: d.SoftAsymmetricLaplace(u, 1.0, 1.3),
    "SoftLaplace": lambda u: d.SoftLaplace(u, 1.0),
    "SpanningTree": lambda u: d.SpanningTree(vec(u, 3)),
    "Stable": lambda u: d.Stable(1.8, 0.0, 1.0, u),
    "StableWithLogProb": lambda u: d.StableWithLogProb(1.8, 0.0, 1.0, u),
    "StudentT": lambda u: d.StudentT(6.0, u, 1.0),
    "TransformedDistribution": lambda u: d.TransformedDistribution(d.Normal(u, 0.5), d.transforms.ExpTransform()),
    "TruncatedPolyaGamma": lambda u: d.TruncatedPolyaGamma(u.detach()),
    "Uniform": lambda u: d.Uniform(-20 - (0.1 * u).exp(), 20.0),
    "VonMises": lambda u: d.VonMises(0.3 * u, 6.0),
    "VonMises3D": lambda u: d.VonMises3D(2 + vec(u, 3)),
    "Weibull": lambda u: d.Weibull(u.exp(), 2.0),
    "Wishart": lambda u: d.Wishart(tensor(12.0), u.exp() * eye(2) / 12),
    "ZeroInflatedDistribution": lambda u: d.ZeroInflatedDistribution(d.Binomial(9, logits=u), gate=tensor(0.2)),
    "ZeroInflatedNegativeBinomial": lambda u: d.ZeroInflatedNegativeBinomial(5.0, logits=u, gate=tensor(0.2)),
    "ZeroInflatedPoisson": lambda u: d.ZeroInflatedPoisson(3 * u.exp(), gate=tensor(0.2)),
}

# Data for the families that cannot be sampled.
DATA = {
    "CoalescentTimesWithRate": lambda: tensor([0.5, 2.0, 2.8]),
    "GammaGaussianHMM": lambda: torch.randn(4, 1),
    "GaussianMRF": lambda: torch.randn(3, 1),
    "GroupedNormalNormal": lambda: torch.randn(4),
    "LogNormalNegativeBinomial": lambda: torch.randint(3, 9, ()).double(),
    "VonMises3D": lambda: torch.nn.functional.normalize(1 + torch.randn(3), dim=0),
}

NO_DENSITY = {
    "Distribution": "abstract",
    "ExponentialFamily": "abstract",
    "TorchDistribution": "abstract",
    "Delta": "a point mass; it serves pyro.deterministic",
    "Empirical": "point masses",
    "Unit": "it has no value; it serves pyro.factor",
    "ImproperUniform": "constant; the tests of supports use it as a prior",
    "LinearHMM": "Pyro gives it no log_prob; it is fitted through LinearHMMReparam",
}

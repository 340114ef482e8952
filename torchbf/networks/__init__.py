"""Learned beamformers, the layers that make any network feasible, and saved models."""

from torchbf.networks.bfnn import BFNN
from torchbf.networks.convolutional import ConvolutionalNetwork
from torchbf.networks.graph import GraphNetwork
from torchbf.networks.layers import (
    AnalogOutput,
    DelayOutput,
    DigitalStage,
    MultiUserDigitalStage,
    MultiUserMimoDigitalStage,
    PhaseQuantizer,
    SubarrayMask,
    SwitchedOutput,
    UnitModulus,
    covariance_features,
)
from torchbf.networks.mannet import ManNet
from torchbf.networks.mdgnn import MDGNN
from torchbf.networks.perceptron import Perceptron
from torchbf.networks.pilots import PilotNetwork
from torchbf.networks.storage import PRETRAINED, load_model, open_model, pretrained, save_model
from torchbf.networks.unfolded import MultiUserUnfoldedAscent, UnfoldedAscent
from torchbf.networks.wmmse import UnfoldedWmmse

__all__ = [
    "BFNN",
    "MDGNN",
    "PRETRAINED",
    "AnalogOutput",
    "ConvolutionalNetwork",
    "DelayOutput",
    "DigitalStage",
    "GraphNetwork",
    "ManNet",
    "MultiUserDigitalStage",
    "MultiUserMimoDigitalStage",
    "MultiUserUnfoldedAscent",
    "Perceptron",
    "PhaseQuantizer",
    "PilotNetwork",
    "SubarrayMask",
    "SwitchedOutput",
    "UnfoldedAscent",
    "UnfoldedWmmse",
    "UnitModulus",
    "covariance_features",
    "load_model",
    "open_model",
    "pretrained",
    "save_model",
]

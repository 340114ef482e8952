"""A whole trial in plain NumPy, one sample at a time.

Only the beamformer and the scheduler are the library's. They are called on what this file says that they may know.
"""

import dataclasses
import zlib

import numpy as np
import torch
from scipy.special import erfc

import torchbf
from tests.pairs import links
from tests.pairs.settings import FRONTENDS
from torchbf.functional.linalg import orthonormalizer
from torchbf.traits import traits_of

ESTIMATION, CELLS, PILOTS, TRAINING, WEIGHTS, SPLIT, VALIDATION = 1, 2, 3, 4, 5, 3, 1
DIGITAL_CSI, IMPAIRMENTS = 7, 8
DISTORTION = {2: 0.1175, 3: 0.03454}
POWER = 10 ** (links.SNR_DB / 10)


def stream(*keys, seed=links.SEED):
    state = np.random.SeedSequence([len(keys) + 1, seed, *keys]).generate_state(1, np.uint64)
    return torch.Generator().manual_seed(int(state[0]))


def expected(case):
    """The metric of each sample. Where it is the time or the outage rate, this is the rate."""
    numbers = range(links.SAMPLES)
    if case["job"] == "training":
        numbers = torch.randperm(links.TRAINING_SAMPLES, generator=stream(SPLIT))[: links.SAMPLES].tolist()
    return np.array([(cell if case["scheduling"] else sample)(case, number) for number in numbers])


def sample(case, number):
    truth, known = channels(case, number)
    weights = np.array(links.WEIGHTS if case["weights"] == "fixed" else [1.0] * len(truth))
    keys = (VALIDATION, TRAINING) if case["job"] == "training" else ()
    if case["weights"] == "random":
        draws = torch.empty(len(truth), dtype=torch.float64).exponential_(generator=stream(*keys, number, WEIGHTS))
        weights = draws.numpy() / draws.numpy().mean()
    seed = stream(number, PILOTS, *keys).initial_seed()
    return measured(case, truth, *designed(case, truth, known, weights, seed), weights, seed)[0]


def cell(case, number):
    """Expected-rate weights and a random choice, or proportional fairness and the greedy one."""
    choices, values = stream(number, CELLS), []
    gains = (abs(links.spectrum(links.taps_of(case))[number]) ** 2).sum((2, 3)).mean(1)
    total = np.log2(1 + POWER / links.SERVED * gains) * links.SERVED / np.count_nonzero(gains)
    for slot in range(links.SLOTS):
        keys, greedy = (slot,) if slot else (), case["scheduling"] == "greedy"
        truth, known = channels(case, number, *keys)
        weights = np.divide(1, total, out=np.zeros_like(total), where=gains > 0)
        weights /= weights[gains > 0].mean()
        users = np.sort(torch.rand(len(truth), dtype=torch.float64, generator=choices).argsort()[: links.SERVED])
        if greedy:
            scheduler = torchbf.GreedyScheduler(links.SERVED, case["kind"])
            users = np.sort(scheduler(as_tensor(case, known), POWER, 1.0, torch.from_numpy(weights))[0])
        seed = stream(number, PILOTS, *keys).initial_seed()
        made = designed(case, truth[users], known[users], weights[users], seed)
        value, rates = measured(case, truth[users], *made, np.ones(len(users)) if greedy else weights[users], seed)
        total[users] += rates * greedy
        values.append(value)
    return np.mean(values)


def channels(case, number, *keys):
    """The truth and what is known of it, each ``(users, subcarriers, rx, tx)``."""
    truth, known = (links.spectrum(links.taps_of(case, seed))[number] for seed in (0, int(case["estimates"])))
    if case["paths"]:  # the same bits, because rounding may decide between two local optima
        summed = as_stacked(case, links.as_paths(case).dense()[number].numpy())
        np.testing.assert_allclose(summed, truth, atol=1e-12)
        known = summed
    generator = stream(number, ESTIMATION, *keys)
    if case["job"] == "training":
        generator = stream(VALIDATION, number, TRAINING)
        torch.rand((), generator=generator)  # the sample's SNR
    if case["csi"]:
        known = faded(case, truth, generator)
    if case["csi_error_db"] is not None:
        draws = torch.randn(as_tensor(case, truth).shape[1:], dtype=torch.complex128, generator=generator).numpy()
        draws = draws.swapaxes(0, 1)[:, :, None] if case["kind"] == "multi-user" else draws
        variance = (abs(truth) ** 2).mean((1, 3), keepdims=True) * 10 ** (case["csi_error_db"] / 10)
        known = truth + draws * np.sqrt(variance)
    order = np.arange(links.SUBCARRIERS)
    if case["taps"] and case["frontend"] == "delays":  # the true frequencies, of which the FFT has the negative last
        order -= links.SUBCARRIERS // 2
    return truth[:, order, :, : case["tx_antennas"]], known[:, order, :, : case["tx_antennas"]]


def as_tensor(case, stacked):
    return torch.from_numpy(links.as_given(case["kind"], stacked[None]).copy())


def as_stacked(case, given):
    return {"single-user": given[None], "multi-user": given.swapaxes(0, 1)[:, :, None]}.get(case["kind"], given)


def faded(case, stacked, generator):
    return as_stacked(case, links.faded(as_tensor(case, stacked), generator)[0].numpy())


def designed(case, truth, known, weights, seed):
    """The design, and the estimate that it was made on. Behind pilots, that is from what the estimator gets."""
    beamformer, seen = links.beamformer_of(case), []
    options = {} if case["kind"] == "single-user" else {"weights": torch.from_numpy(weights)}
    if case["pilots"]:
        known, options["generator"] = truth, [torch.Generator().manual_seed(seed)]
        beamformer.estimator.register_forward_pre_hook(lambda _, arguments: seen.append(arguments[0]))
    if case["pilots"] == "pilot_snr_db":
        options["pilot_power"] = 10 ** (links.PILOT_SNR_DB / 10)
    design = beamformer(as_tensor(case, known), POWER, 1.0, **options)[0].numpy()
    if seen:  # the metric takes the estimate that is shrunk where the pilots show little but noise
        known = as_stacked(case, beamformer.estimate_channel(dataclasses.replace(seen[0], shrink=True))[0].numpy())
    if case["digital_csi"]:
        design = remade(case, beamformer, design, truth, options, stream(DIGITAL_CSI, seed=seed))
    return design, known


def remade(case, beamformer, design, truth, options, generator):
    """The fully digital solver gives the digital stages, on the chains' channel with orthonormal beams at both ends."""

    def whitener(beams):
        """The library's basis, because a search depends on the arbitrary phases of its start."""
        basis = orthonormalizer(torch.from_numpy(beams)).numpy()
        np.testing.assert_allclose(
            beams @ basis @ adjoint(beams @ basis), beams @ np.linalg.pinv(beams, 1e-6), atol=1e-6
        )
        return basis

    precoder, combiners = analog_stages(case, design, truth.shape)
    behind = adjoint(combiners) @ truth @ precoder
    behind = faded(case, behind, generator) if case["digital_csi"] == "own" else behind
    if case["frontend"] == "digital":
        return beamformer(as_tensor(case, behind), POWER, 1.0, **options)[0].numpy()
    at_tx, at_rx = whitener(precoder), whitener(combiners)
    limit = case["power_constraint"].replace("antenna", "total")
    solver = links.base_of(case | {"frontend": "digital", "power_constraint": limit})
    inner = solver(as_tensor(case, adjoint(at_rx) @ behind @ at_tx), POWER, 1.0, **options)[0].numpy()
    design = changed(design, digital_precoder=at_tx @ inner.digital_precoder)
    if case["kind"] != "multi-user":
        at_rx = at_rx[0] if case["kind"] == "single-user" else at_rx
        design = changed(design, digital_combiner=at_rx @ inner.digital_combiner)
    if not links.is_searched(case):
        return design
    least = as_tensor(case, np.linalg.pinv(adjoint(combiners), 1e-6) @ behind @ np.linalg.pinv(precoder, 1e-6))
    power, noise = torch.tensor([[POWER], [1.0]], dtype=torch.float64)
    weights = options["weights"][None] if options else None
    start = torchbf.Design(**design).reshape_batch([1])
    return traits_of(beamformer).refine_digital(start, least, power, noise, weights)[0].numpy()


def changed(design, **stages):
    return torchbf.Design(**{**design, **stages}).numpy()


def adjoint(matrices):
    return matrices.conj().swapaxes(-1, -2)


def analog_stages(case, design, shape):
    """``(subcarriers, tx, chains)`` and ``(users, subcarriers, rx, chains)``. A digital end has a chain per antenna."""
    users, subcarriers, rx, tx = shape

    def stage(analog, delays, antennas):
        chains = antennas if analog is None else analog.shape[-1]
        return product(analog, delays, np.tile(np.eye(chains), (subcarriers, 1, 1)))

    own = [
        [
            s if s is None or case["kind"] == "single-user" else s[user]
            for s in (design.analog_combiner, design.combiner_delays)
        ]
        for user in range(users)
    ]
    return stage(design.analog_precoder, design.precoder_delays, tx), np.stack([stage(*each, rx) for each in own])


def with_errors(design, seed):
    """Each shifter is off, and the power is turned down if that has raised it."""

    def power(design):
        return (abs(product(design.analog_precoder, design.precoder_delays, design.digital_precoder)) ** 2).sum()

    sizes = {"PhaseError": 1j * np.radians(links.PHASE_DEG), "GainError": np.log(10) / 20 * links.GAIN_DB}
    for name, size in sizes.items():
        generator, before = stream(IMPAIRMENTS, zlib.crc32(name.encode()), 0, seed=seed), power(design)
        for field in ("analog_precoder", "analog_combiner"):
            if (stage := getattr(design, field)) is not None:
                draws = torch.randn(stage.shape, dtype=torch.float64, generator=generator).numpy()
                design = changed(design, **{field: stage * np.exp(size * draws)})
        if power(design) > before:
            design = changed(design, digital_precoder=design.digital_precoder * (before / power(design)) ** 0.5)
    return design


def product(analog, delays, digital):
    """``(subcarriers, antennas, streams)``. The delay lines of these cases are on fully connected arrays."""
    if analog is None or delays is None:
        return digital if analog is None else analog @ digital
    offsets = (np.arange(len(digital)) - len(digital) // 2) / len(digital)
    each = delays.repeat(len(analog) // len(delays), 0)
    return (analog * np.exp(-2j * np.pi * offsets[:, None, None] * each)) @ digital


def measured(case, truth, design, estimate, weights, seed):
    """The metric, and each user's rate. Every user has one stream, so its rate is that of its SINR."""
    precoder = product(design.analog_precoder, design.precoder_delays, design.digital_precoder)
    sent = (abs(precoder) ** 2).sum(1)
    antennas = (abs(precoder) ** 2).sum(2).mean(0)
    used = {"subcarrier": sent.sum(1).max(), "total": sent.sum(1).mean(), "antenna": antennas.max() * len(antennas)}
    assert used[case["power_constraint"]] < 1.001 * POWER
    if case["frontend"] == "codebook":  # each column's spectrum has the full height at one frequency of the grid
        peaks = abs(np.fft.fft(design.analog_precoder, links.OVERSAMPLING * len(antennas), 0)).max(0)
        np.testing.assert_allclose(peaks, len(antennas))
    sinr, noisier = sinrs(case, truth, with_errors(design, seed) if case["impairments"] == "shifters" else design)
    rates = np.log2(1 + sinr).mean(1)
    if case["pilots"] == "coherence_symbols":
        senders = len(truth) * (1 if links.receiver_of(case) else truth.shape[2])
        rates *= 1 - (links.FRAMES + 1) * senders / links.COHERENCE
    watts = consumed_power(case, *truth.shape)
    metrics = {
        "ber": (erfc(np.sqrt(sinr / 2)) / 2).mean(),
        "streams_off": 100 * (sent <= 1e-6 * POWER / len(truth)).mean(),
        "consumed_power": watts,
        "energy_efficiency": weights @ rates / watts,
        **dict.fromkeys(("rate", "stream_rate", "outage", "time"), weights @ rates),
    }
    if case["metric"] == "nmse":
        pairs = [(own, guess) for own, guess in zip(truth, estimate, strict=True) if own.any()]
        metrics["nmse"] = np.mean([(abs(guess - own) ** 2).sum() / (abs(own) ** 2).sum() for own, guess in pairs])
    if case["objective"]:
        metrics["rate"] = weights @ np.log2(1 + noisier).mean(1) - POWER / 2
    return metrics[case["metric"]], rates


def sinrs(case, truth, design):
    """``(users, subcarriers)`` twice: as it is, and with all but the other users' streams twice as strong."""
    dac, adc = (DISTORTION[bits] * (case["impairments"] == "converters") for bits in (links.DAC_BITS, links.ADC_BITS))
    (precoder, combiners), sent = analog_stages(case, design, truth.shape), design.digital_precoder
    results = np.zeros((2, *truth.shape[:2]))
    for user, (channel, analog) in enumerate(zip(truth, combiners, strict=True)):
        digital = np.ones((len(channel), 1, 1)) if case["kind"] == "multi-user" else design.digital_combiner
        digital = digital[user] if case["kind"] == "multi-user-mimo" else digital
        between = adjoint(analog) @ channel @ precoder
        streams = (1 - dac) * between @ sent
        added = np.diag(dac * (1 - dac) * (abs(sent) ** 2).sum(2).mean(0))
        rest = adjoint(analog) @ analog + between @ added @ adjoint(between)
        entering = np.diag((streams @ adjoint(streams) + rest).mean(0)).real
        rest = (1 - adc) ** 2 * rest + np.diag(adc * (1 - adc) * entering)
        heard = abs((1 - adc) * adjoint(digital) @ streams)[:, 0] ** 2
        for factor, out in enumerate(results, 1):
            disturbance = np.delete(heard, user, 1).sum(1) + factor * (adjoint(digital) @ rest @ digital)[:, 0, 0].real
            np.divide(heard[:, user], disturbance, out=out[user], where=disturbance > 0)
    return results


def consumed_power(case, users, _, rx, tx):
    def end(antennas, frontend, amplifier, bits):
        converter = 0.56 * 2.0 ** (bits - 8) if case["impairments"] == "converters" else 0.56
        if frontend is None:
            return antennas * (amplifier + 0.045 + 2 * converter)
        chains, lines, switched = frontend.rf_chains, frontend.delays or 0, frontend.connection == "dynamic"
        shifters = 1 if switched else frontend.mask(antennas).sum().item() / antennas
        each_antenna = amplifier + shifters * {None: 0.042, 2: 0.021}[frontend.phase_bits]
        each_antenna += 0.005 * switched + 0.0195 * (shifters > 1 or frontend.connection == "full")
        return antennas * each_antenna + chains * (0.045 + 2 * converter + 0.0195 + lines * (0.285 + 0.0195))

    return end(tx, FRONTENDS[case["frontend"]], 0.268, links.DAC_BITS) + users * end(
        rx, links.receiver_of(case), 0.136, links.ADC_BITS
    )

"""Check `fedjoule plan --json` against the equations, with no code from the product.

A job is a plain dictionary with the sections and keys of a scenario file, in SI units.
"""

import json
import math
from itertools import combinations, pairwise

from pytest import approx

SLACK = 1 + 1e-7


def job_to_toml(job):
    def value(item):
        if isinstance(item, list):
            return f"[{', '.join(map(value, item))}]"
        return f"{{{', '.join(pairs(item))}}}" if isinstance(item, dict) else json.dumps(item)

    def pairs(table):
        return [f"{key} = {value(item)}" for key, item in table.items()]

    lines = ["[training]", *pairs(job["training"]), "[channel]", *pairs(job["channel"])]
    for device in job["devices"]:
        lines += ["[[devices]]", *pairs(device)]
    return "\n".join(lines)


def random_job(random, count, measured_share):
    """Devices that differ in every key. `random` is a `random.Random`; there is no deadline."""

    def spread(low, high):
        return math.exp(random.uniform(math.log(low), math.log(high)))

    def device(row):
        keys = {
            "id": f"d{row}",
            "samples": random.randint(100, 5000),
            "update_size": spread(1e5, 3e7),
            "gain": spread(1e-12, 1e-6),
            "max_power": spread(1e-3, 0.5),
        }
        if random.random() < 0.4:
            keys |= {"circuit_power": spread(1e-3, 2), "amplifier_efficiency": spread(0.1, 1)}
        if random.random() >= measured_share:
            return keys | {
                "flops_per_cycle": random.choice([2, 8, 16]),
                "max_frequency": spread(5e8, 3e9),
                "capacitance": spread(1e-31, 1e-27),
                "idle_power": random.choice([0, spread(1e-3, 3)]),
            }
        idle = spread(0.3, 5)
        points = [
            {
                "frequency": tenths * 1e8,
                "power": idle + 0.2 * tenths * spread(0.6, 1.6),
                "samples_per_second": 400 * tenths**0.8 * spread(0.8, 1.2),
            }
            for tenths in random.sample(range(4, 30), random.randint(1, 6))
        ]
        return keys | {"idle_power": idle, "operating_points": points}

    return {
        "training": {
            "rounds": random.randint(1, 50),
            "local_steps": random.randint(1, 30),
            "flops_per_sample": spread(1e5, 3e7),
            "objective": random.choice(["above-idle", "total"]),
        },
        "channel": {"bandwidth": spread(2e5, 4e7), "noise": spread(1e-14, 1e-12)},
        "devices": [device(row) for row in range(count)],
    }


def shortest_run_seconds(job, access):
    """For the paper's TDMA and NOMA, in which all devices train before any uploads."""
    devices = job["devices"]
    training = max(_work(job, d) / max(s for s, _ in _cpu(job, d).values()) for d in devices)

    def together_seconds(group):
        snr = sum(_snr(job, d, d["max_power"]) for d in group)
        return sum(d["update_size"] for d in group) / _capacity(job["channel"]["bandwidth"], snr)

    if access == "tdma":
        upload = sum(together_seconds([device]) for device in devices)
    else:
        upload = max(map(together_seconds, _groups(devices)))
    return job["training"]["rounds"] * (training + upload)


def audit(job, plan):
    """Assert that the plan does the work within every limit, and costs what it says."""
    devices, entries = job["devices"], plan["devices"]
    assert [entry["id"] for entry in entries] == [device["id"] for device in devices]
    rounds = job["training"]["rounds"]
    # A plan names these only where a policy may change them.
    usual = {"local_steps": job["training"]["local_steps"], "coding_seconds": 0}
    entries = [
        usual | {"update_bits": device["update_size"]} | entry
        for device, entry in zip(devices, entries, strict=True)
    ]
    plan = plan | {"devices": entries}
    # A policy may share the work out unevenly, but does no less of it, and sends no more.
    done = sum(e["local_steps"] * d["samples"] for d, e in zip(devices, entries, strict=True))
    assert done * SLACK >= sum(_work(job, device) for device in devices)
    for device, entry in zip(devices, entries, strict=True):
        if plan["policy"] != "balanced":
            assert entry == entry | usual | {"update_bits": device["update_size"]}
        assert entry["update_bits"] <= device["update_size"] * SLACK
    compute = rounds * sum(_training_joules(job, *p) for p in zip(devices, entries, strict=True))
    upload = rounds * sum(_upload_joules(job, *p) for p in zip(devices, entries, strict=True))
    duration = rounds * max(e["upload_start_seconds"] + e["upload_seconds"] for e in entries)
    idle = duration * sum(device.get("idle_power", 0) for device in devices)
    counted_idle = idle if job["training"]["objective"] == "total" else 0
    assert plan["compute_joules"] == approx(compute, rel=1e-9)
    assert plan["upload_joules"] == approx(upload, rel=1e-9)
    assert plan["idle_joules"] == approx(idle, rel=1e-9)
    assert plan["energy_joules"] == approx(compute + upload + idle, rel=1e-9)
    assert plan["objective_joules"] == approx(compute + upload + counted_idle, rel=1e-9)
    assert plan["duration_seconds"] == approx(duration, rel=1e-9)
    assert plan["min_duration_seconds"] <= duration * SLACK
    assert duration <= job["training"]["deadline"] * SLACK
    {"tdma": _audit_slots, "fdma": _audit_bands, "noma": _audit_decoding}[plan["access"]](job, plan)


def _work(job, device):
    return job["training"]["local_steps"] * device["samples"]


def _cpu(job, device, hertz=None):
    """Frequency to speed and watts above idle: a table, or the cubic law at one frequency."""
    if points := device.get("operating_points"):
        idle = device["idle_power"]
        return {p["frequency"]: (p["samples_per_second"], p["power"] - idle) for p in points}
    hertz = hertz or device["max_frequency"]
    assert hertz <= device["max_frequency"] * SLACK
    speed = hertz * device["flops_per_cycle"] / job["training"]["flops_per_sample"]
    return {hertz: (speed, device["capacitance"] * hertz**3)}


def _snr(job, device, watts):
    return (watts or device["max_power"]) * device["gain"] / job["channel"]["noise"]


def _capacity(hertz, snr):
    return hertz * math.log1p(snr) / math.log(2)


def _groups(items):
    return (group for size in range(len(items)) for group in combinations(items, size + 1))


def _training_joules(job, device, entry):
    samples = joules = 0
    for step in entry["compute"]:
        hertz = step["frequency_hertz"] or max(_cpu(job, device))
        speed, watts = _cpu(job, device, hertz)[hertz]
        samples += speed * step["seconds"]
        joules += watts * step["seconds"]
    assert samples == approx(entry["local_steps"] * device["samples"], rel=1e-7)
    busy_seconds = sum(s["seconds"] for s in entry["compute"]) + entry["coding_seconds"]
    assert busy_seconds <= entry["upload_start_seconds"] * SLACK
    # Coding runs at the top speed.
    return joules + max(_cpu(job, device).values())[1] * entry["coding_seconds"]


def _upload_joules(job, device, entry):
    if not entry["local_steps"]:
        assert entry["upload_seconds"] == 0
        return 0
    watts, band = entry["power_watts"] or device["max_power"], entry["bandwidth_hertz"]
    assert 0 < watts <= device["max_power"] * SLACK
    assert entry["rate_bps"] * entry["upload_seconds"] == approx(entry["update_bits"], rel=1e-9)
    snr = _snr(job, device, watts) * job["channel"]["bandwidth"] / band
    assert entry["rate_bps"] <= _capacity(band, snr) * SLACK
    drawn = watts / device.get("amplifier_efficiency", 1) + device.get("circuit_power", 0)
    return drawn * entry["upload_seconds"]


def _audit_slots(job, plan):
    senders = [entry for entry in plan["devices"] if entry["local_steps"]]
    assert {entry["bandwidth_hertz"] for entry in senders} == {job["channel"]["bandwidth"]}
    slots = sorted((e["upload_start_seconds"], e["upload_seconds"]) for e in senders)
    for (start, seconds), (next_start, _) in pairwise(slots):
        assert start + seconds <= next_start * (1 + 1e-12)


def _audit_bands(job, plan):
    assert sum(e["bandwidth_hertz"] for e in plan["devices"]) <= job["channel"]["bandwidth"] * SLACK


def _audit_decoding(job, plan):
    entries, band = plan["devices"], job["channel"]["bandwidth"]
    assert len({(e["upload_start_seconds"], e["upload_seconds"]) for e in entries}) == 1
    pairs = zip(job["devices"], entries, strict=True)
    snr = {entry["id"]: _snr(job, device, entry["power_watts"]) for device, entry in pairs}
    assert 1 <= len(plan["decoding"]) <= len(entries)
    assert sum(part["share"] for part in plan["decoding"]) == approx(1, abs=1e-12)
    delivered = dict.fromkeys(snr, 0.0)
    for part in plan["decoding"]:
        assert part["share"] > 0
        assert sorted(part["order"]) == sorted(snr)
        noise = 1.0
        for device_id in reversed(part["order"]):
            delivered[device_id] += part["share"] * _capacity(band, snr[device_id] / noise)
            noise += snr[device_id]
    for entry in entries:
        assert entry["rate_bps"] <= delivered[entry["id"]] * SLACK

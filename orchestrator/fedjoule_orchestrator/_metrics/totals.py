"""The series whose number does not depend on the fleet's size."""

from fedjoule_orchestrator._metrics.counters import Counters
from fedjoule_orchestrator._metrics.exposition import Exposition, by
from fedjoule_orchestrator._metrics.live import Live
from fedjoule_orchestrator._settings import DEFAULT_POLICY


def write_fleet(out: Exposition, counters: Counters, live: Live) -> None:
    out.counter(
        "fleet_energy_joules_total",
        "Energy that all devices reported during runs.",
        (({"phase": phase, "source": source}, j) for (phase, source), j in counters.joules.items()),
    )
    out.counter(
        "fleet_standby_energy_joules_total",
        "Energy that all devices reported outside runs.",
        by("source", counters.standby_joules),
    )
    watts: dict[str, float] = {}
    for link in live.connected.values():
        if link.power_watts is not None:
            watts[link.energy_source] = watts.get(link.energy_source, 0.0) + link.power_watts
    out.gauge("fleet_power_watts", "The power that the devices draw now.", by("source", watts))
    out.gauge(
        "fleet_silent_meters",
        "Connected devices that have a real meter, and no recent reading of it.",
        sum(link.is_meter_silent for link in live.connected.values()),
    )
    out.counter(
        "fleet_planned_energy_joules_total",
        "Energy in the plans of completed rounds.",
        by("phase", counters.planned_joules),
    )
    out.counter(
        "fleet_flat_out_energy_joules_total",
        "Modelled energy of the completed rounds at top speed, with evaluations as reported.",
        counters.flat_out_joules,
    )
    out.gauge(
        "fleet_devices",
        "Devices that are connected, and those that left lately or that a run lacks.",
        by("state", {"connected": len(live.connected), "gone": len(live.gone)}),
    )
    parts = (counters.parts[id] for id in live.connected if id in counters.parts)
    flags = [part.throttled for part in parts if part.throttled is not None]
    out.gauge(
        "fleet_throttled_devices",
        "Connected devices whose CPU was throttled in their latest round.",
        sum(flags) if flags else None,
    )
    out.gauge(
        "fleet_lowest_meter_coverage_ratio",
        "The lowest meter coverage among connected devices.",
        min(
            (counters.coverage[id] for id in live.connected if id in counters.coverage),
            default=None,
        ),
    )
    out.counter(
        "updates_total",
        "Updates that devices were asked for in completed rounds.",
        by("outcome", counters.updates),
    )
    out.counter(
        "dropped_reports_total",
        "What devices sent that cannot be true, and was not used.",
        by("kind", live.dropped),
    )


def write_rounds(out: Exposition, counters: Counters) -> None:
    out.counter("rounds_total", "Training rounds completed.", counters.rounds_by_policy.total())
    out.histogram(
        "round_duration_seconds", "From planning until the last update.", counters.round_seconds
    )
    out.histogram("planning_duration_seconds", "Time to plan a round.", counters.planning_seconds)
    out.histogram(
        "slot_lateness_seconds",
        "Delay of uploads after their granted start.",
        counters.lateness_seconds,
    )


def write_policy(out: Exposition, counters: Counters, live: Live) -> None:
    out.gauge(
        "policy_info",
        "The policy of the latest run in progress, or else of a next run that names none.",
        by("policy", {live.policy: 1}),
    )
    out.counter(
        "policy_rounds_total",
        "Completed rounds, by the policy that planned them.",
        by("policy", {DEFAULT_POLICY: 0, live.policy: 0, **counters.rounds_by_policy}),
    )
    out.counter("policy_changes_total", "Changes of policy during runs.", counters.events["policy"])
    out.counter(
        "policy_fallbacks_total",
        "Times that a policy failed, and a built-in one planned the round.",
        counters.events["fallback"],
    )

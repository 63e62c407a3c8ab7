"""A site as a pandapower net, built from the file's own figures, so that pandapower can be the referee."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import pandapower

from evengrid_grid.devices.generator import Dispatchable
from evengrid_grid.devices.mains import Mains
from evengrid_grid.schema.site import Site


class Verdict(NamedTuple):
    """pandapower's power flow, in the order of the site's buses and lines."""

    voltages_pu: list[float]
    loadings: list[float]
    losses_kw: float
    sources_kva: dict[str, complex]
    """Of the devices that hold the voltage."""


def net_of(site: Site, powers_kva: Mapping[str, complex], holders: list[str]) -> Any:
    """The `holders` are slack sources, and the other devices deliver `powers_kva`. Lines must be in ohms."""
    net = pandapower.create_empty_network(f_hz=site.frequency_hz)
    index = {bus.id: i for i, bus in enumerate(site.buses)}
    voltages_kv = site.voltages_kv
    pandapower.create_buses(net, len(index), voltages_kv)
    pandapower.create_loads(
        net,
        list(index.values()),
        p_mw=[bus.load_kw / 1000 for bus in site.buses],
        q_mvar=[bus.load_kvar / 1000 for bus in site.buses],
    )
    for i, bus in enumerate(site.buses):
        if bus.shunt_kw or bus.shunt_kvar:
            pandapower.create_shunt(net, i, q_mvar=bus.shunt_kvar / 1000, p_mw=bus.shunt_kw / 1000)
    _add_cables(net, site, index)
    _add_transformers(net, site, index)
    for device in site.devices:
        if device.id in holders and isinstance(device, Mains | Dispatchable):
            pandapower.create_ext_grid(net, index[device.bus], vm_pu=device.voltage_pu, name=device.id)
    others = [device for device in site.devices if device.id not in holders]
    if others:
        pandapower.create_sgens(
            net,
            [index[device.bus] for device in others],
            p_mw=[powers_kva[device.id].real / 1000 for device in others],
            q_mvar=[powers_kva[device.id].imag / 1000 for device in others],
        )
    return net


def _add_cables(net: Any, site: Site, index: dict[str, int]) -> None:
    cables = {k: line for k, line in enumerate(site.lines) if not line.is_transformer}
    if not cables:
        return
    lines = cables.values()
    pandapower.create_lines_from_parameters(
        net,
        [index[line.from_bus] for line in lines],
        [index[line.to_bus] for line in lines],
        length_km=1,
        r_ohm_per_km=[line.r_ohm for line in lines],
        x_ohm_per_km=[line.x_ohm for line in lines],
        c_nf_per_km=[line.c_nf or 0.0 for line in lines],
        g_us_per_km=[line.g_us or 0.0 for line in lines],
        max_i_ka=[(line.rated_a or 0.0) / 1000 for line in lines],
        parallel=[line.parallel for line in lines],
        in_service=[line.closed or line.breaker_at is not None for line in lines],
        index=list(cables),
    )
    for k, line in cables.items():
        if line.breaker_at and not line.closed:
            pandapower.create_switch(net, index[line.breaker_at], k, et="l", closed=False)


def _add_transformers(net: Any, site: Site, index: dict[str, int]) -> None:
    voltages_kv = site.voltages_kv
    for k, line in enumerate(site.lines):
        if line.rated_kva:
            low, high = sorted((index[line.from_bus], index[line.to_bus]), key=voltages_kv.__getitem__)
            pandapower.create_transformer_from_parameters(
                net,
                high,
                low,
                sn_mva=line.rated_kva / 1000,
                vn_hv_kv=line.hv_kv or voltages_kv[high],
                vn_lv_kv=line.lv_kv or voltages_kv[low],
                vk_percent=line.vk_percent,
                vkr_percent=line.vkr_percent,
                pfe_kw=line.pfe_kw or 0.0,
                i0_percent=line.i0_percent or 0.0,
                tap_side="hv",
                tap_changer_type="Ratio",
                tap_neutral=0,
                tap_pos=1,
                tap_step_percent=100 * ((line.ratio or 1.0) - 1),
                parallel=line.parallel,
                in_service=line.closed,
                index=k,
            )


def power_flow(site: Site, powers_kva: Mapping[str, complex], holders: list[str]) -> Verdict:
    net = net_of(site, powers_kva, holders)
    pandapower.runpp(net, numba=False, tolerance_mva=1e-9, max_iteration=50, init="flat")
    percents = net.res_line.loading_percent.to_dict() | net.res_trafo.loading_percent.to_dict()
    sources = net.res_ext_grid
    return Verdict(
        voltages_pu=net.res_bus.vm_pu.fillna(0).tolist(),
        loadings=[0.0 if math.isnan(percents[k]) else percents[k] / 100 for k in range(len(site.lines))],
        losses_kw=1000 * (net.res_line.pl_mw.sum() + net.res_trafo.pl_mw.sum()),
        sources_kva=dict(zip(net.ext_grid.name, 1000 * (sources.p_mw + 1j * sources.q_mvar), strict=True)),
    )

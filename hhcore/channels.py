"""The channels of the classic models, for reuse in your own membranes.

Each takes `gbar` (mS/cm²), `reversal` (mV) and a `name`.
"""

from __future__ import annotations

from numpy.typing import ArrayLike as _ArrayLike

from .description.channel import Channel
from .description.gate import Gate
from .description.markov import Markov

__all__ = [
    "calcium_activated_potassium",
    "connor_stevens_a",
    "connor_stevens_potassium",
    "connor_stevens_sodium",
    "h_current",
    "leak",
    "resurgent_sodium",
    "shriki_a",
    "shriki_potassium",
    "shriki_sodium",
    "squid_1952_potassium",
    "squid_1952_sodium",
    "squid_potassium",
    "squid_sodium",
    "t_type_calcium",
]


def leak(gbar: _ArrayLike = 0.3, reversal: _ArrayLike = -54.387, *, name: str = "leak") -> Channel:
    """A constant conductance (mS/cm², mV). The defaults are the squid's."""
    return Channel(name, gbar, reversal)


def _squid_channel(name: str, gbar: _ArrayLike, reversal: _ArrayLike, *gates: Gate) -> Channel:
    return Channel(name, gbar, reversal, gates, q10=3, reference_temperature=6.3)


def squid_sodium(gbar: _ArrayLike = 120, reversal: _ArrayLike = 50, *, name: str = "na") -> Channel:
    """The squid's sodium channel, m³h, as in Dayan and Abbott (mS/cm², mV)."""
    m = Gate("m", 3, alpha="0.1*(v+40)/(1-exp(-(v+40)/10))", beta="4*exp(-0.0556*(v+65))")
    h = Gate("h", alpha="0.07*exp(-0.05*(v+65))", beta="1/(1+exp(-0.1*(v+35)))")
    return _squid_channel(name, gbar, reversal, m, h)


def squid_potassium(gbar: _ArrayLike = 36, reversal: _ArrayLike = -77, *, name: str = "k") -> Channel:
    """The squid's delayed rectifier, n⁴, as in Dayan and Abbott (mS/cm², mV)."""
    n = Gate("n", 4, alpha="0.01*(v+55)/(1-exp(-(v+55)/10))", beta="0.125*exp(-0.0125*(v+65))")
    return _squid_channel(name, gbar, reversal, n)


_U = "(-(v+65))"  # the 1952 paper's variable


def squid_1952_sodium(gbar: _ArrayLike = 120, reversal: _ArrayLike = 50, *, name: str = "na") -> Channel:
    """The sodium channel of Hodgkin and Huxley (1952), m³h (mS/cm², mV)."""
    m = Gate("m", 3, alpha=f"0.1*({_U}+25)/(exp(({_U}+25)/10)-1)", beta=f"4*exp({_U}/18)")
    h = Gate("h", alpha=f"0.07*exp({_U}/20)", beta=f"1/(exp(({_U}+30)/10)+1)")
    return _squid_channel(name, gbar, reversal, m, h)


def squid_1952_potassium(gbar: _ArrayLike = 36, reversal: _ArrayLike = -77, *, name: str = "k") -> Channel:
    """The potassium channel of Hodgkin and Huxley (1952), n⁴ (mS/cm², mV)."""
    n = Gate("n", 4, alpha=f"0.01*({_U}+10)/(exp(({_U}+10)/10)-1)", beta=f"0.125*exp({_U}/80)")
    return _squid_channel(name, gbar, reversal, n)


def connor_stevens_sodium(gbar: _ArrayLike = 120, reversal: _ArrayLike = 55, *, name: str = "na") -> Channel:
    """The Connor-Stevens sodium channel, m³h (mS/cm², mV)."""
    m = Gate("m", 3, alpha="0.38*(v+29.7)/(1-exp(-(v+29.7)/10))", beta="15.2*exp(-0.0556*(v+54.7))")
    h = Gate("h", alpha="0.266*exp(-0.05*(v+48))", beta="3.8/(1+exp(-0.1*(v+18)))")
    return Channel(name, gbar, reversal, [m, h])


def connor_stevens_potassium(gbar: _ArrayLike = 20, reversal: _ArrayLike = -72, *, name: str = "k") -> Channel:
    """The Connor-Stevens delayed rectifier, n⁴ (mS/cm², mV)."""
    n = Gate("n", 4, alpha="0.02*(v+45.7)/(1-exp(-(v+45.7)/10))", beta="0.25*exp(-0.0125*(v+55.7))")
    return Channel(name, gbar, reversal, [n])


def connor_stevens_a(gbar: _ArrayLike = 47.7, reversal: _ArrayLike = -75, *, name: str = "a") -> Channel:
    """The Connor-Stevens A-current, a³b (mS/cm², mV). Its gate a slightly exceeds 1 when depolarised."""
    a = Gate(
        "a",
        3,
        inf="(0.0761*exp(0.0314*(v+94.22))/(1+exp(0.0346*(v+1.17))))**(1/3)",
        tau="0.3632+1.158/(1+exp(0.0497*(v+55.96)))",
    )
    b = Gate("b", inf="(1/(1+exp(0.0688*(v+53.3))))**4", tau="1.24+2.678/(1+exp(0.0624*(v+50)))")
    return Channel(name, gbar, reversal, [a, b])


def t_type_calcium(gbar: _ArrayLike = 1.3, reversal: _ArrayLike = 120, *, name: str = "cat") -> Channel:
    """A transient calcium channel, m²h (mS/cm², mV or "nernst"). Its current enters the pool "ca", if any."""
    m = Gate("m", 2, inf="1/(1+exp(-(v+57)/6.2))", tau="0.612+1/(exp(-(v+132)/16.7)+exp((v+16.8)/18.2))")
    h = Gate("h", inf="1/(1+exp((v+81)/4))", tau="exp((v+467)/66.6) if v < -80 else 28+exp(-(v+22)/10.5)")
    return Channel(name, gbar, reversal, [m, h], ion="ca")


def calcium_activated_potassium(gbar: _ArrayLike = 30, reversal: _ArrayLike = -80, *, name: str = "kca") -> Channel:
    """A potassium channel, c⁴, opened by voltage and by the pool "ca" (mS/cm², mV)."""
    c = Gate("c", 4, inf="ca/(ca+0.003)/(1+exp(-(v+28.3)/12.6))", tau="90.3-75.1/(1+exp(-(v+46)/22.7))")
    return Channel(name, gbar, reversal, [c])


def shriki_sodium(gbar: _ArrayLike = 100, reversal: _ArrayLike = 55, *, name: str = "na") -> Channel:
    """The sodium channel of Shriki et al. (2003), m³h with m instantaneous (mS/cm², mV)."""
    m = Gate("m", 3, alpha="0.1*(v+30)/(1-exp(-(v+30)/10))", beta="4*exp(-(v+55)/18)", instantaneous=True)
    h = Gate("h", alpha="0.07*exp(-(v+44)/20)", beta="1/(1+exp(-0.1*(v+14)))", rate_scale=10)
    return Channel(name, gbar, reversal, [m, h])


def shriki_potassium(gbar: _ArrayLike = 40, reversal: _ArrayLike = -80, *, name: str = "k") -> Channel:
    """The delayed rectifier of Shriki et al. (2003), n⁴ (mS/cm², mV)."""
    n = Gate("n", 4, alpha="0.01*(v+34)/(1-exp(-(v+34)/10))", beta="0.125*exp(-(v+44)/80)", rate_scale=10)
    return Channel(name, gbar, reversal, [n])


def shriki_a(gbar: _ArrayLike = 20, reversal: _ArrayLike = -80, *, name: str = "a") -> Channel:
    """The A-current of Shriki et al. (2003), a³b with a instantaneous (mS/cm², mV); `tau_b` is 20 ms."""
    a = Gate("a", 3, inf="1/(1+exp(-(v+50)/20))", instantaneous=True)
    b = Gate("b", inf="1/(1+exp((v+80)/6))", tau="tau_b")
    return Channel(name, gbar, reversal, [a, b], parameters={"tau_b": 20})


def h_current(gbar: _ArrayLike = 0.5, reversal: _ArrayLike = -45, *, name: str = "h") -> Channel:
    """A channel opened by hyperpolarisation (mS/cm², mV); `v_half` is -75 mV."""
    h = Gate("h", inf="1/(1+exp((v-v_half)/5))", tau=5)
    return Channel(name, gbar, reversal, [h], parameters={"v_half": -75})


def resurgent_sodium(gbar: _ArrayLike = 16, reversal: _ArrayLike = 60, *, name: str = "na") -> Channel:
    """The sodium channel of the Purkinje cell from Raman and Bean (2001), a scheme "s" of 13 states (mS/cm², mV).

    During depolarisation, a particle blocks the open state `o`. It unbinds on repolarisation, which produces the
    resurgent current.
    """
    transitions = {
        ("c5", "o"): ("gamma", "delta"),
        ("i5", "i6"): ("gamma", "delta"),
        ("o", "i6"): ("o_on", "o_off"),
        ("o", "b"): ("epsilon", "zeta*exp(-v/25)"),
    }
    for k in range(1, 5):
        transitions[f"c{k}", f"c{k + 1}"] = (f"{5 - k}*outward", f"{k}*inward")
        transitions[f"i{k}", f"i{k + 1}"] = (f"{5 - k}*outward*a", f"{k}*inward*b")
    for k in range(1, 6):
        transitions[f"c{k}", f"i{k}"] = (f"c_on*a**{k - 1}", f"c_off*b**{k - 1}")
    rates = {"alpha": 150, "beta": 3, "gamma": 150, "delta": 40, "epsilon": 1.75, "zeta": 0.03}
    rates |= {"c_on": 0.005, "c_off": 0.5, "o_on": 0.75, "o_off": 0.005}
    define = {
        "outward": "alpha*exp(v/20)",  # the movement of one voltage sensor
        "inward": "beta*exp(-v/20)",
        "a": "(o_on/c_on)**0.25",  # these two keep every loop reversible
        "b": "(o_off/c_off)**0.25",
    }
    return Channel(name, gbar, reversal, Markov("s", transitions, open="o"), rates, ion="na", define=define)


def __dir__() -> list[str]:
    return __all__

"""The points that evengrid uses of each model, under SunSpec's names. Offsets count from the model's id."""

from typing import NamedTuple

from evengrid_gateway.modbus.registers import NumberType, size_of

COMMON = 1
TRACKERS = 160
INVERTERS = (701, 101, 102, 103, 111, 112, 113)
METERS = (201, 202, 203, 204, 211, 212, 213, 214)
TEXTS = {"Mn": slice(2, 18), "Md": slice(18, 34), "Vr": slice(42, 50), "SN": slice(50, 66)}
"""The registers of the common model's manufacturer, model name, version and serial number."""


class Point(NamedTuple):
    offset: int
    kind: NumberType
    scale_at: int | None = None
    """The offset of the point's scale factor, if it has one."""


Points = dict[str, Point]


def _points(kind: NumberType, scale_at: int | None = None, **offsets: int) -> Points:
    return {name: Point(offset=offset, kind=kind, scale_at=scale_at) for name, offset in offsets.items()}


_INVERTER = (
    _points("uint16", 6, A=2, AphA=3, AphB=4, AphC=5)
    | _points("uint16", 13, PPVphAB=7, PPVphBC=8, PPVphCA=9, PhVphA=10, PhVphB=11, PhVphC=12)
    | _points("int16", 15, W=14)
    | _points("uint16", 17, Hz=16)
    | _points("int16", 21, VAr=20)
    | _points("uint16", St=38)
)
_FLOAT_INVERTER = (
    _points("float32", A=2, AphA=4, AphB=6, AphC=8, PPVphAB=10, PPVphBC=12, PPVphCA=14)
    | _points("float32", PhVphA=16, PhVphB=18, PhVphC=20, W=22, Hz=24, VAr=28)
    | _points("uint16", St=48)
)
_METER = (
    _points("int16", 6, A=2, AphA=3, AphB=4, AphC=5)
    | _points("int16", 15, PhV=7, PhVphA=8, PhVphB=9, PhVphC=10, PPVphAB=12, PPVphBC=13, PPVphCA=14)
    | _points("int16", 17, Hz=16)
    | _points("int16", 22, W=18, WphA=19, WphB=20, WphC=21)
    | _points("int16", 32, VAR=28, VARphA=29, VARphB=30, VARphC=31)
)
_FLOAT_METER = (
    _points("float32", A=2, AphA=4, AphB=6, AphC=8, PhV=10, PhVphA=12, PhVphB=14, PhVphC=16)
    | _points("float32", PPVphAB=20, PPVphBC=22, PPVphCA=24, Hz=26, W=28, WphA=30, WphB=32, WphC=34)
    | _points("float32", VAR=44, VARphA=46, VARphB=48, VARphC=50)
)

POINTS: dict[int, Points] = {
    **dict.fromkeys((101, 102, 103), _INVERTER),
    **dict.fromkeys((111, 112, 113), _FLOAT_INVERTER),
    **dict.fromkeys((201, 202, 203, 204), _METER),
    **dict.fromkeys((211, 212, 213, 214), _FLOAT_METER),
    120: _points("uint16", 4, WRtg=3)
    | _points("uint16", 6, VARtg=5)
    | _points("int16", 11, VArRtgQ1=7, VArRtgQ4=10)
    | _points("uint16", 20, WHRtg=19)
    | _points("uint16", 24, MaxChaRte=23)
    | _points("uint16", 26, MaxDisChaRte=25),
    121: _points("uint16", 22, WMax=2)
    | _points("uint16", 26, VAMax=7)
    | _points("int16", 27, VArMaxQ1=8, VArMaxQ4=11),
    123: _points("uint16", 23, WMaxLimPct=5)
    | _points("uint16", WMaxLimPct_WinTms=6, WMaxLimPct_RvrtTms=7, WMaxLim_Ena=9)
    | _points("int16", 25, VArWMaxPct=15, VArMaxPct=16)
    | _points("uint16", VArPct_WinTms=18, VArPct_RvrtTms=19, VArPct_Mod=21, VArPct_Ena=22),
    124: _points("uint16", 18, WChaMax=2)
    | _points("uint16", 21, MinRsvPct=7)
    | _points("uint16", 22, ChaState=8)
    | _points("int16", 25, OutWRte=12, InWRte=13)
    | _points("uint16", StorCtl_Mod=5, InOutWRte_WinTms=14, InOutWRte_RvrtTms=15, ChaGriSet=17),
    701: _points("uint16", ACType=2, St=3, InvSt=4, ConnSt=5)
    | _points("int16", 116, W=10, WL1=41, WL2=64, WL3=87)
    | _points("int16", 119, Var=12, VarL1=43, VarL2=66, VarL3=89)
    | _points("int16", 113, A=14, AL1=45, AL2=68, AL3=91)
    | _points("uint16", 114, LLV=15, LNV=16, VL1L2=46, VL1=47, VL2L3=69, VL2=70, VL3L1=92, VL3=93)
    | _points("uint32", 115, Hz=17),
    702: _points("uint16", 45, WMaxRtg=2, WChaRteMaxRtg=10, WDisChaRteMaxRtg=11)
    | _points("uint16", 45, WMax=26, WChaRteMax=34, WDisChaRteMax=35)
    | _points("uint16", 47, VAMaxRtg=7, VAMax=31)
    | _points("uint16", 48, VarMaxInjRtg=8, VarMaxAbsRtg=9, VarMaxInj=32, VarMaxAbs=33),
    704: _points("uint16", WMaxLimPctEna=14, WMaxLimPctEnaRvrt=17, WSetEna=22, WSetMod=23, WSetEnaRvrt=30)
    | _points("uint16", VarSetEna=35, VarSetMod=36, VarSetEnaRvrt=44)
    | _points("uint32", WMaxLimPctRvrtTms=18, WSetRvrtTms=31, VarSetRvrtTms=45)
    | _points("uint16", 54, WMaxLimPct=15, WMaxLimPctRvrt=16)
    | _points("int32", 55, WSet=24, WSetRvrt=26)
    | _points("int16", 56, WSetPct=28, WSetPctRvrt=29)
    | _points("int32", 57, VarSet=38, VarSetRvrt=40)
    | _points("int16", 58, VarSetPct=42, VarSetPctRvrt=43),
    713: _points("uint16", 7, WHRtg=2) | _points("uint16", 8, SoC=4),
    802: _points("uint16", 53, WHRtg=3)
    | _points("uint16", 54, WChaRteMax=4, WDisChaRteMax=5)
    | _points("uint16", 56, SoC=11)
    | _points("int16", 63, W=47),
}


def _span(points: Points) -> int:
    return max(max(each.offset + size_of(each.kind), (each.scale_at or 0) + 1) for each in points.values())


SPANS = {COMMON: 66, TRACKERS: 125} | {model: _span(points) for model, points in POINTS.items()}
"""The number of registers that cover each model's points and scale factors. Each fits in one request."""

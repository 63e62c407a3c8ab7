# ruff: noqa: RUF001
"""The words and units of headings and table names, in several languages, and what each stands for."""

import re
import unicodedata
from functools import lru_cache
from typing import NamedTuple

from evengrid_grid.phases import PHASES, PhaseName


class Unit(NamedTuple):
    kind: str
    """The unit that values are turned into, such as kw or ohm/km."""
    factor: float = 1.0


_SPELLINGS: dict[str, dict[float, str]] = {
    "kw": {1: "kw kilowatt kilowatts квт", 1e3: "mw megawatt megawatts мвт", 1e-3: "w watt watts вт"},
    "kvar": {1: "kvar kvars квар", 1e3: "mvar mvars мвар", 1e-3: "var vars"},
    "kva": {1: "kva ква", 1e3: "mva мва", 1e-3: "va"},
    "kwh": {1: "kwh", 1e3: "mwh", 1e-3: "wh"},
    "a": {1: "a amp amps ampere amperes amperios а", 1e3: "ka ка"},
    "kv": {1: "kv кв", 1e-3: "v volt volts в"},
    "ohm": {1: "ohm ohms ohmios ω ом 欧姆", 1e-3: "mohm mohms mω milliohm milliohms"},
    "siemens": {1: "s siemens mho", 1e-3: "ms", 1e-6: "us μs microsiemens"},
    "nf": {1: "nf", 1e3: "uf μf", 1e-3: "pf"},
    "m": {
        1: "m meter meters metre metres metros м",
        1e3: "km kilometer kilometers kilometre kilometres км",
        0.3048: "ft feet foot",
        304.8: "kft",
        1609.344: "mi mile miles",
    },
    "mm2": {1: "mm2 sqmm qmm мм2"},
    "pu": {1: "pu perunit 标幺值"},
    "percent": {1: "percent pct prozent"},
}  # fmt: skip
UNITS = {
    word: Unit(kind, factor)
    for kind, by_factor in _SPELLINGS.items()
    for factor, words in by_factor.items()
    for word in words.split()
}
UNITS["kwp"] = UNITS["kw"]
UNITS["mwp"] = UNITS["mw"]
PER = ("per", "pro", "je", "par", "por")
_BY_LENGTH = ("ohm", "siemens", "nf")


def unit_of(words: list[str]) -> Unit | None:
    """The unit, if the words are one unit and nothing else: `kw`, `ohm per km`, `ohm km`."""
    found = [UNITS.get(word) for word in words if word not in PER]
    match found:
        case [Unit() as unit]:
            return None if len(words) > 1 else unit
        case [Unit() as unit, Unit(kind="m", factor=metres)] if unit.kind in _BY_LENGTH:
            return Unit(f"{unit.kind}/km", unit.factor * 1000 / metres)
    return None


_WORDS = {
    "bus": """bus buses busses busbar node nodes knoten sammelschiene noeud noeuds nœud nodo nodos
        nodi nudo barra barras barre barres knoop knooppunt bara wezel węzeł узел узла узлы 节点
        母线""",
    "line": """line lines br branch branches edge edges segment feeder leitung leitungen zweig
        zweige strecke ligne lignes linea lineas linee linha linhas rama ramas ramo ramos tramo
        trecho lijn hat linia ветвь ветви линия линии 支路 线路""",
    "from": """from fr frm send sending sender src start begin origin parent upstream head von anfang
        anfangs depart origine debut desde origen inicio inicial envio origem partenza van od начало
        начала от 首端 起始 起点 首""",
    "to": """to receiving receive receiver recv rec destination dest dst target child downstream tail
        nach bis zu ende ziel vers arrivee fin final hasta destino llegada recibo para fim arrivo
        naar tot конец конца до 末端 终止 终点 末""",
    "end": "end side terminal",
    "of": "de da del du der des di do la of",
    "number": "id no nr num number nummer numero index idx sl sr serial номер 编号 序号 号",
    "name": "name names label bezeichnung nom nombre nome naam nazwa имя название 名称",
    "load": """load loads demand demands consumption cons consumed consumer consumers customer customers
        usage draw offtake admd last lasten verbrauch verbraucher bedarf bezug charge charges
        consommation demande
        carga cargas demanda consumo carico carichi belasting verbruik yuk beban obciazenie
        obciążenie нагрузка нагрузки 负荷 负载""",
    "gen": """gen gens generation generator generators generated generating production output supply
        dg sgen erzeugung erzeuger einspeisung generateur generacion generador generadores geracao
        gerador generazione opwek генерация 发电 发电机 出力""",
    "pv": "pv solar photovoltaic photovoltaik fotovoltaica wind 光伏",
    "storage": "storage battery batteries bess ess speicher batterie bateria 储能",
    "injection": "injection injected inj net",
    "p": "p active real wirk activa ativa attiva actief aktif czynna активная 有功",
    "q": "q reactive reactif blind reactiva reativa reattiva reactief reaktif bierna реактивная 无功",
    "s": "s apparent schein apparente aparente полная 视在",
    "power": "power leistung puissance potencia potenza vermogen guc daya moc мощность 功率",
    "flow": "flow",
    "factor": "factor faktor facteur fator fattore 因数",
    "pf": "pf cos cosphi cosφ fp",
    "max": "max maximum maximal maximale maximaler maxima maximo massima peak spitze spitzen upper макс 最大",
    "min": "min minimum minimal minimale minima minimo lower мин 最小",
    "rated": """rated nominal nominale nenn bemessung bemessungs base installed installierte size nameplate
        номинальное номинальная номинальный 额定 基准""",
    "limit": """limit limits lim ratea ratinga capacity cap rating ratings rate thermal allowed
        allowable permissible carrying kapazitat kapazitaet belastbarkeit grenze grenz zulassig
        zulassiger thermisch thermischer capacite limite admissible capacidad admisible capacidade
        capacita capaciteit kapasite допустимый 容量""",
    "i": "i current strom courant intensite corriente intensidad corrente stroom akim prad ток 电流",
    "v": """v u voltage volt spannung spannungs tension tensao tensione voltaje spanning gerilim
        napiecie напряжение 电压""",
    "r": "r r1 resistance widerstand widerstands resistencia resistenza weerstand direnc rezystancja 电阻",
    "x": "x x1 xl reactance reaktanz reactancia reatancia reattanza reactantie reaktans reaktancja 电抗",
    "r0": "r0",
    "x0": "x0",
    "z": "z uk vk ucc vsc impedance impedanz impedancia kurzschlussspannung",
    "b": "b b1 susceptance suszeptanz susceptancia charging 电纳",
    "c": "c c1 capacitance",
    "length": """length len l distance lange laenge longueur longitud distancia comprimento
        lunghezza lengte uzunluk длина 长度""",
    "section": "section cross csa querschnitt seccion secao sezione doorsnede сечение",
    "metal": "metal material",
    "cable": """cable cables conductor conductors wire code codes linecode linecodes config kabel leiter
        cabo cavo std""",
    "type": "type types typ tipo tb kind art category carrier technology тип 类型",
    "slack": "slack swing external ext grid mains utility substation ref reference infinite netz 平衡",
    "source": "source sources quelle fuente",
    "closed": """closed status state service enabled connected online zustand betrieb geschlossen
        etat estado stato состояние 状态""",
    "open": "open opened offen ouvert abierto aberto",
    "switch": "switch switches breaker schalter",
    "tie": "tie ties",
    "transformer": """transformer transformers trafo trafos xfmr transformator transformatoren
        transformateur transformador transformadores 变压器""",
    "fuse": "fuse sicherung absicherung fusible zekering",
    "parallel": "parallel circuits systeme",
    "ratio": "ratio tap",
    "scaling": "scaling",
    "derating": "df derating",
    "high": "hv high primary pri prim primar primaer primaire primario os ober",
    "low": "lv low secondary sec sek sekundar sekundaer secondaire secundario secondario unter",
    "": """in at the is per total value data daten datos dados table tabelle list liste sheet
        normally electrical level ebene mag magnitude set setpoint ll phi φ belag spot connection
        average avg mean normal continuous transfer anschluss 数据""",
}  # fmt: skip
_SHORT_FORMS = {
    "pd": "p load", "qd": "q load", "pl": "p load", "ql": "q load", "sd": "s load", "pg": "p gen",
    "qg": "q gen", "vn": "v rated", "un": "v rated", "sn": "s rated", "pn": "p rated", "vm": "v",
    "vnom": "v rated", "unom": "v rated", "snom": "s rated", "pnom": "p rated", "inom": "i rated",
    "iz": "i limit", "ith": "i limit", "ampacity": "i limit", "normamps": "i limit", "fmax": "p max",
    "ampacidad": "i limit", "portata": "i limit", "载流量": "i limit", "fbus": "from bus", "tbus": "to bus",
    "fb": "from bus", "wirkwiderstand": "r", "blindwiderstand": "x", "leistungs": "power",
    "leitungs": "line",
}  # fmt: skip
_SUBSCRIPT = re.compile(r"\b([pq] [dlg]|s [dn]|[pvu] n|x l|[km] (w|v|va|var)|rat(e|ing) a(?= \w))\b")
"""Matches letters that make one symbol, as in P_D, or MATPOWER's RATE_A before a unit."""
_MOST_PIECES = 5
_LONGEST_WORD = 40


def folded(text: str) -> str:
    """The text without case and accents."""
    letters = unicodedata.normalize("NFKD", text).casefold()
    return "".join(char for char in letters if not unicodedata.combining(char))


CONCEPTS = {
    folded(word): frozenset(concept.split()) for concept, words in _WORDS.items() for word in words.split()
}
CONCEPTS |= {word: frozenset(concepts.split()) for word, concepts in _SHORT_FORMS.items()}
CONCEPTS |= dict.fromkeys(PER, frozenset())


def typed_words(text: str) -> list[str]:
    plain = folded(text).replace("/", " per ").replace("%", " percent ").replace("#", " no ")
    plain = re.sub(r"(?<![^\W_])(p[. _]+u|per[ _-]unit)(?![^\W_])", "pu", plain)
    plain = re.sub(r"mm\^2|sq\.? ?mm", "mm2", plain)
    return re.findall(r"[^\W_]+", plain)


PHASE_OF_MARK: dict[str, PhaseName] = {
    mark: phase for marks in ("123", "abc", "rst", "uvw") for mark, phase in zip(marks, PHASES, strict=True)
}
_NAMED_PHASE = re.compile(
    r"(?:(?<![a-z0-9])|(?<=^[pqs]))"
    r"(?:(?:phase|fase|ph)[ _.-]*l?([123abcrstuvw])|l([123])|([abc])[ _-]?(?:phase|相))(?![a-z0-9])"
)
_LETTERED_PHASE = re.compile(r"(?:(?<=[ _.-])|(?<=^[pqs])|(?<=kw)|(?<=kvar)|(?<=load))([abc])(?![a-z0-9])")


class PhaseInHeading(NamedTuple):
    phase: PhaseName
    rest: str
    """The heading without the phase."""
    is_a_lone_letter: bool


def phase_in(heading: str) -> PhaseInHeading | None:
    """The phase that a heading such as `P L1 (kW)`, `kW phase A` or `p_a_mw` may name."""
    text = folded(heading)
    found = _NAMED_PHASE.search(text) or _LETTERED_PHASE.search(text)
    if not found:
        return None
    return PhaseInHeading(
        phase=PHASE_OF_MARK["".join(found.groups(""))],
        rest=f"{text[: found.start()]} {text[found.end() :]}",
        is_a_lone_letter=found.re is _LETTERED_PHASE,
    )


def words_of(text: str) -> list[str]:
    """The words of a text, with compounds such as FromBus, Pmax or Wirkleistung taken apart."""
    spaced = " ".join(typed_words(text))
    words = _SUBSCRIPT.sub(lambda match: match[0].replace(" ", ""), spaced).split()
    return [piece for word in words for piece in _pieces(word) or (word,)]


@lru_cache(maxsize=4096)
def _pieces(word: str, *, is_start: bool = True) -> tuple[str, ...]:
    """The fewest known words that make up a compound, or none. A lone letter may only start or end it."""
    if word in CONCEPTS or word in UNITS:
        return (word,)
    if len(word) > _LONGEST_WORD or word.isdigit():
        return ()
    ways = []
    for cut in range(len(word) - 1, 0, -1):
        start = word[:cut]
        is_lone = cut == 1 and start.isascii()
        is_known = start in CONCEPTS or (start in UNITS and not is_lone)
        if is_known and (is_start or not is_lone) and (rest := _pieces(word[cut:], is_start=False)):
            ways.append((start, *rest))
    # Vmin is no Vm followed by the filler "in".
    best = min(
        ways, key=lambda way: (len(way), sum(CONCEPTS.get(each) == frozenset() for each in way)), default=()
    )
    return best if len(best) <= _MOST_PIECES else ()

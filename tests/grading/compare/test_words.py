"""Golds that are words, dates, times and quantities. The verdicts are model-labelled."""

import datetime
import json
from types import SimpleNamespace

import pytest
from hypothesis import given
from hypothesis import strategies as st

import aapo
from aapo.data.problems import Problem
from aapo.rewards.verdicts import GoldChecker

# gold :: answers that are right :: answers that are wrong
CASES = r"""
Buenos Aires :: buenos aires ;; \text{Buenos } \text{Aires} ;; **Buenos Aires** ;; (B) Buenos Aires :: Aires Buenos
Lake Chad :: "Lake Chad" ;; LakeChad :: Chad ;; not Lake Chad ;; Lake Chad or Lake Tana ;; Lake Chad, Lake Tana
The Hague :: Hague ;; the hague :: The
St. Lucia :: St. Lucia ;; St Lucia :: St
W. B. Yeats :: WB Yeats ;; W.B. Yeats :: W
Vitamin A :: vitamin a :: Vitamin ;; Vitamin C
Salt & Pepper :: salt and pepper ;; Salt \& Pepper :: Salt
To have or not to have :: to have, or not to have :: to have
tin, lead and zinc :: zinc, tin, lead :: tin, lead ;; tin, lead, zinc, iron
(C) Lake Chad :: C ;; lake chad ;; C. Lake Chad :: B ;; (B) Lake Chad
Bogotá :: Bogota ;; BOGOTÁ :: Bogata
Curaçao :: Cura\c{c}ao ;; curacao :: Cacao
Encyclopædia :: encyclopaedia :: Cyclopaedia
Σπάρτη :: ΣΠΑΡΤΗ :: Θήβα
.NET :: .net :: TEN
Łódź :: Lodz :: Lviv
Київ :: київ :: Львів
दिल्ली :: दिल्ली :: दल्ल
京都 :: 京都 :: 都京 ;; 京都或大阪
dog :: a dog ;; Dog :: god
no :: No ;; \text{No} :: on ;; no or yes ;; no, or yes ;; yes/no ;; no, or maybe not
ax :: a \cdot x :: a + x
ad-bc :: ad - bc :: adbc
Gemini 8 :: gemini-8 :: 8 ;; Gemini 9
7 Samurai :: 7 samurai :: 7 ;; 7 Sisters
40 Thieves :: 40 thieves :: 40
39 short steps :: 39 Short Steps :: 39 long steps
5 Abbey Road :: 5 \text{ abbey road} :: 5 ;; 5 Oxford Road
N2O :: n2o ;; N_2O ;; N₂O :: NO2
C# :: c# :: C ;; C++
1861-1865 :: 1861–1865 ;; 1861 to 1865 :: 1914-1918 ;; -4
15th century :: the 15^{th} \text{ Century} :: 15 ;; 16th century
July 4, 1826 :: 4 July 1826 ;; 1826-07-04 ;; Tuesday, the 4th of Jul. 1826 ;; 7/4/1826 ;; 4.7.1826 ;; 1826年7月4日
July 4, 1826 :: :: 1826 ;; July 1826 ;; July 4 ;; June 4, 1826 ;; July 4 or 5, 1826 ;; 4/7/1826 ;; before July 4, 1826
2001-02-25 :: 25/02/2001 ;; February 25th, 2001 :: 1974
6 June :: June 6th ;; 6 \text{ June} :: 6 ;; 6 July ;; 6 June 1944
31 BC :: 31 B.C.E. :: 31 ;; AD 31
7 p.m. :: 7:00 PM ;; 19:00 ;; 7pm ;; 7 ;; 7 o'clock :: 7 AM ;; 7:30 pm
6:15 AM :: 6.15 am ;; 06:15 :: 6:15 PM
6 :: 6 men ;; 6 km/h ;; 6 m ;; 6 \text{ Newtons} ;; 6 \text{ Legos} ;; 6 яблок :: 6 June ;; 6 \text{ june}
6 :: 6 \text{ Mpc} :: 6 Abbey Road ;; 6 \text{ eleven} ;; 6 \text{ (maybe more)}
6 pears :: 6 ;; 6 pear ;; 6 ripe pears in total :: 6 plums ;; 6 kg
8 km :: 8 ;; 8 kilometres ;; 8km :: 8 m ;; 8 miles ;; 8 km/h ;; 8 km^2
3 m/s^2 :: 3 meters per second squared ;; 3\,\mathrm{m\,s^{-2}} :: 3 m/s
50 mph :: 50 miles an hour :: 50 km/h ;; 50 miles
4 cm^2 :: 4 sq. cm ;; 4 square units :: 4 cm
30 °C :: 30 degrees Celsius ;; 30 degrees :: 30 °F
2 mW :: 2 milliwatts :: 2 MW
$9 gain :: 9 ;; $9 gain :: $9 loss
9 :: nine ;; \text{Nine} ;; nine pears :: nineteen ;; nine hundred ;; nine or ten ;; ninth ;; nine June
forty-two :: 42 ;; 42.0 ;; Forty Two :: forty ;; 38
four pears :: 4 pears ;; 4 ;; four :: four plums ;; 5 pears
\frac{2}{5} :: two fifths :: two ;; two thirds
three blind mice :: "The Three Blind Mice" ;; 3 Blind Mice :: two blind mice
Four Weddings :: four weddings ;; 4 Weddings :: 4 ;; four
Nineteen Eighty-Four :: nineteen eighty four :: 103 ;; Nineteen
OneNote :: one note :: note
twenty-first century :: the 21st century :: 20th century ;; first century
May 2nd :: the second of May :: the third of May
15 :: 15 Lego Sets ;; 15 Sheep :: 15 October
25% :: 25 per cent :: 26 per cent
2 hours and 30 minutes :: 2 hours 30 minutes :: 2 hours 15 minutes
4 7 9 :: 4, 7, 9 :: 9 7 4 ;; 20
"""


@pytest.mark.parametrize("line", CASES.strip().splitlines(), ids=lambda line: line[:20])
def test_a_verdict_is_the_same_however_the_answer_is_marked(line):
    gold, *sides = (cell.strip() for cell in line.split("::"))
    expected = {
        completion: is_right
        for side, is_right in zip(sides, (True, False), strict=False)
        for answer in filter(None, map(str.strip, side.split(";;")))
        for completion in [
            f"\\boxed{{{answer}}}",
            f"<answer> {answer} </answer>",
            json.dumps({"answer": answer}),
            f"The answer is {answer}.",
        ]
    }
    assert dict(zip(expected, aapo.grade([*expected], [gold] * len(expected)), strict=True)) == expected


@pytest.mark.parametrize(
    ("gold", "completion", "expected"),
    [
        ("Lake Chad", "Lake Chad", True),
        ("Lake Chad", "It has shrunk.\n#### Lake Chad", True),
        ("Lake Chad", "The answer is Lake Chad. It is shallow.", True),
        ("Lake Chad", "Answer: Lake Chad, because it has shrunk.", True),
        ("Lake Chad", "The answer is:\n\\[\n\\text{Lake Chad}\n\\]", True),
        ("Lake Chad", "\\boxed{Lake Tana}. No, that is too deep. So \\boxed{Lake Chad}.", True),
        ("Lake Chad", "\\boxed{Lake Chad}. The final answer is Lake Tana.", False),
        ("Lake Chad", "Lake Chad is shallow, and Lake Tana is high.", False),
        ("Lake Chad", "<answer>Lake Tana\nLake Chad</answer>", False),
        ("Lake Chad", "Who knows whether the answer is Lake Chad.", False),
        ("odd", "So the function is \\(\\text{odd}\\).", True),
        ("yes", "<answer>Yes, it is.</answer>", True),
        ("True", '{"answer": true}', True),
        ("\\frac{1}{3}", '{"answer": "\\frac{1}{3}"}', True),
        (["2", "a pair"], "<answer>the pair</answer>", True),
        (["a pair", "2"], "So there are 2 in all.", True),
    ],
)
def test_an_answer_in_words_is_found_only_where_it_is_marked_or_stands_alone(gold, completion, expected):
    assert aapo.grade(completion, gold) is expected


_FORMATS = st.sampled_from(["%d %B %Y", "%B %d, %Y", "%a, %b %d %Y", "%Y-%m-%d", "%m/%d/%Y", "%d.%m.%Y"])


@given(st.dates(datetime.date(1000, 1, 1), datetime.date(2999, 1, 1)), _FORMATS, _FORMATS, st.integers(0, 400))
def test_dates_in_any_two_formats_match_only_if_they_are_the_same_day(day, gold_format, answer_format, days_later):
    answers = [one.strftime(answer_format) for one in (day, day + datetime.timedelta(days_later + 1))]
    completions = [f"<answer>{answer}</answer>" for answer in answers]
    assert aapo.grade(completions, [day.strftime(gold_format)] * 2) == [True, False]


def spell_out(number):
    small = "zero one two three four five six seven eight nine ten eleven twelve thirteen fourteen fifteen"
    small += " sixteen seventeen eighteen nineteen"
    for size, name in [(10**6, "million"), (1000, "thousand"), (100, "hundred and")]:
        if number >= size:
            head, rest = f"{spell_out(number // size)} {name}", number % size
            return f"{head} {spell_out(rest)}" if rest else head.removesuffix(" and")
    if number < 20:
        return small.split()[number]
    tens = ["twenty", "thirty", "forty", "fifty", "sixty", "seventy", "eighty", "ninety"][number // 10 - 2]
    return f"{tens}-{spell_out(number % 10)}".removesuffix("-zero")


@given(st.integers(0, 200) | st.integers(0, 10**9 - 1))
def test_a_number_that_is_spelt_out_equals_its_digits(number):
    pairs = [(spell_out(number), number), (number, spell_out(number)), (spell_out(number), number + 1)]
    completions = [f"<answer>{answer}</answer>" for answer, _ in pairs]
    assert aapo.grade(completions, [str(gold) for _, gold in pairs]) == [True, True, False]


def test_a_cut_off_answer_in_words_counts_only_if_it_is_marked():
    problem = Problem("Which lake?", ("Lake Chad", "Chad"), {}, 1)
    rollouts = [SimpleNamespace(completion=SimpleNamespace(finished=done)) for done in (True, True, False, False)]
    replies = ["<answer>chad</answer>", "<answer>Chad</answer> or Tana", "The answer is Lake Chad. To see", "Lake Chad"]
    verdicts = GoldChecker(5, "marked")([problem] * 4, rollouts, replies)
    assert [verdict.correct for verdict in verdicts] == [True, False, True, False]

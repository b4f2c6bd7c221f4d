"""The gain margins in `docs/research/stability.md`: python -m benchmarks.margins"""

from tests.support.linear_loop import settles

DELAYS = [
    (1, 0, 0),
    (1, 0.5, 0),
    (1, 1, 0),
    (1, 3, 2),
    (1, 0.5, 5),
    (1, 0, 15),
    (0.2, 1, 0),
    (5, 1, 0),
]
LATE = [(1, 1, 0, 2), (1, 1, 0, 5), (1, 1, 0, 10), (1, 0.2, 0, 10)]

if __name__ == "__main__":
    print("| Period (s) | Lag (s) | Dead time (s) | Refresh (s) | `local` | `neighbour` |")
    print("|--:" * 6 + "|")
    for delays in [(*prompt, 0) for prompt in DELAYS] + LATE:
        margins = []
        for law in ("local", "neighbour"):
            ratio = 0.5
            while ratio < 8 and settles(law, ratio + 0.1, *delays):
                ratio += 0.1
            margins.append("over 8" if ratio > 8 else f"{ratio:.1f}")
        print("|", " | ".join([*map(str, delays), *margins]), "|")

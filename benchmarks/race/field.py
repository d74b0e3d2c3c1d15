"""Who is raced on each case.

A peer is left out where it has been out of time, or under a third of the best peer's speed.
`--samplers` tries it again.
"""

OURS, JITTED = "gmc_jax", "gmc_jax under jit"
_NUTS, _LOW_RANK, _FISHER, _CHEES = _BLACKJAX = [
    f"BlackJAX {x}" for x in ("NUTS", "NUTS, low rank", "Fisher", "ChEES")
]
_NUTPIE, _STAN = ["nutpie", "nutpie, low rank"], ["stanli", "stanli, dense"]
_FIELDS = {
    "vmf-3": [JITTED, *_BLACKJAX, *_STAN],
    "vmf-1000": [JITTED, _NUTS, _FISHER, _CHEES, _STAN[0]],
    "bingham": [JITTED, _NUTS, _FISHER, _CHEES, *_STAN],
    "matrix-bingham": [JITTED, _LOW_RANK, _FISHER, _CHEES, *_STAN],
    "ppca-cancer": [JITTED, *_BLACKJAX, *_STAN],
    "ppca-digits": [JITTED, *_BLACKJAX, _STAN[0]],
    "eigenmodel-lesmis": [_FISHER, _CHEES, _NUTPIE[0], _STAN[0]],
    "eigenmodel-protein": [_NUTS, _FISHER, _NUTPIE[0]],
    "garage": [_LOW_RANK],
    "small-grid": [_LOW_RANK, _CHEES],
    "camera": [_LOW_RANK, _NUTPIE[1], _STAN[1]],
    "weather": [_LOW_RANK, _CHEES],
    "diabetes": [_NUTS, _LOW_RANK, _FISHER, _NUTPIE[1]],
    "mcmurdo": [_NUTS, _FISHER, _CHEES, _STAN[0]],
    "arma11": [_FISHER, *_NUTPIE],
    "kilpisjarvi": [_NUTS, _LOW_RANK, _CHEES, _NUTPIE[1]],
    "sblrc": [_NUTS, _LOW_RANK, _FISHER, *_NUTPIE],
    "item_responses": [_CHEES],  # NUTS has two thirds of its speed, and takes minutes
    "wandering_direction": [],
    "kitti_05": [],
}


def entrants(case):
    return [OURS, *_FIELDS.get(case, _BLACKJAX + _NUTPIE)]

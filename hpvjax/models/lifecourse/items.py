"""What the model counts for the account, and the parameter that holds each item's list price."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hpvjax.core.account import Item
from hpvjax.core.levers import Lever
from hpvjax.core.model import Outputs
from hpvjax.core.products import TESTS, VACCINES
from hpvjax.core.programme import Programme
from hpvjax.models.lifecourse import plan
from hpvjax.models.lifecourse.grid import added
from hpvjax.models.lifecourse.inputs import Inputs

Counts = list[tuple[Item, Array]]

PRECANCER = Item("precancer", "precancer treated")
USUAL_SCREEN = Item("usual_screening", "screen")
USUAL_PRECANCER = Item("usual_screening", "precancer treated")
CANCER_CARE = Item("care", "cervical cancer treated")
OTHER_CARE, WARTS_CARE = Item("care", "other cancer"), Item("care", "episode of warts")
_OF_LEVERS = {
    "treatment": Item("cancer", "further cervical cancer treated"),
    "therapeutic_vaccination": Item("therapeutic", "course of therapeutic vaccine"),
}
_PRICES = {
    PRECANCER.what: "precancer_cost",
    USUAL_SCREEN.what: "screening_cost",
    CANCER_CARE.what: "cancer_cost",
    OTHER_CARE.what: "other_cost",
    WARTS_CARE.what: "warts_cost",
    _OF_LEVERS["treatment"].what: "cancer_cost",
    _OF_LEVERS["therapeutic_vaccination"].what: "therapeutic_cost",
}


def of_service(lever: Lever, place: int) -> list[Item]:
    """What an intervention other than vaccination gives. Its own price is for the first."""
    own, service = place if lever.has_price else None, lever.service
    if lever.kind != "screening":
        return [_OF_LEVERS[lever.kind]._replace(own=own)]
    triage = [Item("tests", service.triage)] * (service.triage is not None)
    return [Item("tests", service.test, own=own), PRECANCER, *triage]


def of_services(programme: Programme) -> list[Item]:
    levers = (pair for pair in enumerate(programme.levers) if pair[1].kind != "vaccination")
    return [item for place, lever in levers for item in of_service(lever, place)]


def of_programme(model: Inputs, programme: Programme) -> tuple[Item, ...]:
    found = [item for offer in plan.offers(model, programme) for item in offer.by_group(model)]
    return tuple(dict.fromkeys(found + of_services(programme) + usual(model)))


def usual(model: Inputs) -> list[Item]:
    """What is given whatever the plan."""
    others = [OTHER_CARE] * model.other_cancers + [WARTS_CARE] * model.warts
    return [USUAL_SCREEN, USUAL_PRECANCER, CANCER_CARE, *others]


def listed_prices(model: Inputs, item: Item) -> dict[str, tuple[Any, str]]:
    def parameter(name: str) -> tuple[Any, str]:
        stem, _, element = name.rstrip("]").partition("[")
        if stem not in model.list_prices.changing():
            return model.value(name), name
        now = model.list_prices.at(model.start_year, 0).value(name)
        return now, f"{stem}[{model.start_year}{',' * bool(element)}{element}]"

    if item.heading not in ("vaccination", "tests"):
        return {"price": parameter(_PRICES[item.what])}
    product, vaccine = item.what, item.heading == "vaccination"
    price = product.price, f"the price of {product}"
    if product.name in (VACCINES if vaccine else TESTS):
        price = parameter(f"{'vaccine_prices' if vaccine else 'test_costs'}[{product}]")
    return {"price": price} | ({"delivery": parameter("delivery_cost")} if vaccine else {})


def of_vaccination(
    model: Inputs, offers: Sequence[plan.Offer], people: Sequence[Array], years: int
) -> tuple[Counts, Outputs]:
    """From the people whom each offer reached, and those of them who had a first dose."""
    groups, counts = list(plan.groups(model)), Counts()
    firsts: Any = np.zeros((years, 2, len(groups)))
    for offer, reached in zip(offers, people, strict=True):
        for item, cells in offer.by_group(model).items():
            by_sex: Float[Array, "years 2 sex"] = jnp.sum(reached * cells[None, None], axis=-1)
            counts.append((item, by_sex[:, 0].sum(axis=1)))
            # Ages outside every group count under their sex's routine.
            places = np.eye(len(groups))[[groups.index(item.group)] * 2 if item.group else [0, 1]]
            first = jnp.matmul(by_sex[:, 1], places, precision="highest")
            firsts = firsts + first[:, None] * np.array([1, not offer.group])[None, :, None]
    injections = added([jnp.zeros(years), *(item.doses * own for item, own in counts)])
    doses, by_levers = jnp.unstack(jnp.asarray(firsts, float), axis=1)
    return counts, {"doses": doses, "intervention_doses": by_levers, "injections": injections}

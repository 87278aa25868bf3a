"""The settings under which each topic is to be read from now on."""

from collections.abc import Callable

from okaff_service.pipeline import Recipe

# By the topic's name. Any thread may ask, and often.
Recipes = Callable[[str], Recipe]


def for_every_topic(recipe: Recipe | Recipes) -> Recipes:
    return (lambda _: recipe) if isinstance(recipe, Recipe) else recipe

"""The plugin API, the registry, and the built-in science as .cl files beside declarations."""

"""The Pydantic models of everything that a client sends or receives.

The descriptions of their fields appear in the OpenAPI document and in the manual's reference. After changing one,
run `make openapi docs`.
"""

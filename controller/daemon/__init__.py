"""The daemon: one agent, driven from asyncio."""

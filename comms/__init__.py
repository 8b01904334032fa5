"""How bytes move: MMST slots, frames and link; UDP; Modbus and point maps. Internal."""

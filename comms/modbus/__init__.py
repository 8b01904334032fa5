"""Modbus TCP: requests, point decoding, a client channel and a server. Only ``codec`` imports pymodbus."""

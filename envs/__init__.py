"""Gymnasium envs, each made of dynamics, a task and a clock."""

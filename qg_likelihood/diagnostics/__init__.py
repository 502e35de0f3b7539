"""Tests of a user's own set-up: do the error bars cover, and does the model fit?"""

"""What a kernel that works on a step returns.

From GROW on, Python has to act. After AGAIN, GROW and PAUSE the step runs again, and picks up
where it stopped.
"""

NEXT, AGAIN, GROW, PAUSE, CALL_HOST, ASK_USER, DONE, NO_CONVERGENCE, ENDLESS, NO_TRACE = range(10)

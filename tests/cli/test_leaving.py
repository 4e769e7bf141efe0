import subprocess
import sys

PROGRAM = """
import threading
from tomomet._cli.app import app, main

@app.command()
def work():
    threading.Thread(target=threading.Event().wait).start()  # Like the compiler, it cannot be interrupted.
    try:
        raise KeyboardInterrupt
    finally:
        print("cleaned up", end="")

main()
"""


def test_ctrl_c_cleans_up_and_does_not_wait_for_the_compiler():
    ended = subprocess.run([sys.executable, "-c", PROGRAM, "work"], capture_output=True, text=True, timeout=120)
    assert (ended.returncode, ended.stdout) == (130, "cleaned up")
    assert "Traceback" not in ended.stderr

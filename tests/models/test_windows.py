"""What can be checked of the Windows code anywhere: its text, its layout and its calls."""

import ctypes
from unittest import mock

import pytest

import procdoe as doe
from procdoe.models.blackbox import windows


def test_a_batch_files_arguments_stay_text():
    line = windows.command_line([r"C:\Program Files (x86)\run.BAT", "--fast", "a&b", ""])
    assert line.endswith(
        r'''cmd.exe" /d /s /c ""C:\Program Files (x86)\run.BAT" --fast "a&b" """'''
    )
    assert windows.command_line(["run.exe", "%a%"]) == ["run.exe", "%a%"]


@pytest.mark.parametrize("text", ["%PATH%", 'a" & b', "a\nb", "!a!"])
def test_what_quotes_do_not_protect_is_refused(text):
    with pytest.raises(doe.InputError, match="batch file"):
        windows.command_line(["run.cmd", text])


@pytest.mark.skipif(ctypes.sizeof(ctypes.c_void_p) != 8, reason="the sizes are those of 64 bits")
def test_a_job_is_set_to_kill_on_closing():
    system = mock.Mock(**{"CreateJobObjectW.return_value": 7, "OpenProcess.return_value": 8})
    job = windows.Job(system)
    _, kind, limits, size = system.SetInformationJobObject.call_args.args
    assert (kind, size, bytes(limits._obj)[16:20]) == (9, 144, (0x2000).to_bytes(4, "little"))
    job.adopt(123)
    job.close()
    assert [call.args[0].value for call in system.CloseHandle.call_args_list] == [8, 7]

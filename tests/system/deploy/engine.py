"""A stand-in for `docker` that runs the Compose file's services as local processes.

Each service gets a loopback address of its own, so ports stay as they are written. Volumes are folders.
Commands are changed in nothing but those paths and addresses. Nothing is confined.
"""

import json
import os
import random
import re
import shutil
import signal
import socket
import subprocess
import sys
import threading
import time
import traceback
from functools import cache
from pathlib import Path

import yaml

from tests.support.forked import Forked, become_keystore
from tests.support.paths import ROOT
from tests.system.deploy.postgres_image import PostgresImage

# Hands its arguments and streams to the engine, and exits as told.
_CLIENT = """#!{python} -IS
import json, socket, sys
line = socket.socket(socket.AF_UNIX)
line.connect({name!r})
socket.send_fds(line, [json.dumps(sys.argv[1:]).encode()], [0, 1, 2])
sys.exit(line.recv(1)[0])
"""
_parse_yaml = cache(yaml.safe_load)


class Engine:
    def __init__(self, folder):
        self.folder, self.project = folder, folder / "deploy" / "compose"
        shutil.copytree(
            ROOT / "deploy", folder / "deploy", ignore=shutil.ignore_patterns("secrets*", "saved")
        )
        shutil.copytree(ROOT / "policies", folder / "policies")
        self._subnet = f"127.{random.randrange(1, 255)}.{random.randrange(256)}"
        self._addresses, self._running = {}, {}
        self._postgres = PostgresImage()
        self._door = socket.socket(socket.AF_UNIX)
        self._door.bind(f"\0cpod-engine-{os.getpid()}-{self._subnet}")
        self._door.listen()
        (folder / "bin").mkdir()
        client = folder / "bin" / "docker"
        client.write_text(_CLIENT.format(python=sys.executable, name=self._door.getsockname()))
        client.chmod(0o700)
        self._path = os.pathsep.join(
            [str(client.parent), str(Path(sys.executable).parent), os.environ["PATH"]]
        )
        threading.Thread(target=self._answer, daemon=True).start()

    def shell(self, script, check=True):
        done = subprocess.run(
            ["bash", "-e", "-o", "pipefail", "-c", script],
            cwd=self.project,
            env={"PATH": self._path},
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
        )
        assert not check or done.returncode == 0, done.stdout + done.stderr
        return done

    def address(self, name):
        return self._addresses.setdefault(name, f"{self._subnet}.{len(self._addresses) + 2}")

    def volume(self, name):
        return self.folder / "volumes" / name

    def stop(self, *names):
        stopping = [(name, self._running.pop(name)[0]) for name in names if name in self._running]
        for name, process in stopping:
            process.send_signal(signal.SIGINT if name == "postgres" else signal.SIGTERM)
        return [process.wait(60) for _, process in stopping]

    def close(self):
        self._door.shutdown(socket.SHUT_RDWR)
        self._door.close()
        try:
            self.stop(*(set(self._running) - {"postgres"}))
        finally:
            self.stop("postgres")
            shutil.rmtree(self._postgres.folder)

    def _answer(self):
        while True:
            try:
                line, _ = self._door.accept()
            except OSError:
                return
            with line:
                message, numbers, _, _ = socket.recv_fds(line, 65536, 3)
                streams = [os.fdopen(number, mode) for number, mode in zip(numbers, "rww", strict=True)]
                try:
                    code = self._docker(json.loads(message), streams) or 0
                except Exception:
                    code = 125
                    traceback.print_exc(file=streams[2])
                for stream in streams:
                    stream.close()
                line.send(bytes([code % 256]))

    def _compose(self):
        return _parse_yaml((self.project / "compose.yaml").read_text())

    def _docker(self, arguments, streams):
        match arguments:
            case ["volume", "create", name]:
                self.volume(name).mkdir(parents=True, exist_ok=True)
            case ["volume", "inspect", name]:
                return int(not self.volume(name).exists())
            case ["build", "--file", file, "--tag", tag, context]:
                assert (self.project / file).is_file() and (self.project / context).samefile(self.folder)
                assert tag == self._compose()["services"]["operator"]["image"]
            case ["compose", "config", "--services" | "--volumes" as kind]:
                print(*self._compose()[kind[2:]], sep="\n", file=streams[1])
            case ["compose", "run", "--rm", "-T", name, *command] | [
                "compose",
                "run",
                "--rm",
                name,
                *command,
            ]:
                self._up(self._compose()["services"][name].get("depends_on", []))
                return self._start(name, command, streams).wait(120)
            case ["compose", "up", "--detach", "--wait", *names]:
                services = self._compose()["services"]
                self._up(names or [name for name in services if "profiles" not in services[name]])
            case ["compose", "stop", *names] | ["compose", "rm", "--stop", "--force", *names]:
                assert set(names) <= set(self._compose()["services"])
                self.stop(*names)
            case _:
                raise NotImplementedError(arguments)
        return 0

    def _up(self, names):
        services, started = self._compose()["services"], []
        for name in names:
            service = services[name]
            self._up(service.get("depends_on", []))
            if name in self._running and self._running[name][1] == service:
                continue
            self.stop(name)
            with Path(os.devnull).open() as nothing, (self.folder / f"{name}.log").open("a") as log:
                self._running[name] = self._start(name, service.get("command"), [nothing, log, log]), service
            started.append(name)
        for name in started:
            self._await_health(name, services[name]["healthcheck"]["test"][1:])

    def _await_health(self, name, check):
        deadline, process = time.monotonic() + 90, self._running[name][0]
        with Path(os.devnull).open("r+") as nothing:
            while self._start(name, check, [nothing] * 3).wait(60):
                is_hopeful = process.poll() is None and time.monotonic() < deadline
                assert is_hopeful, (self.folder / f"{name}.log").read_text()
                time.sleep(0.3)

    def _mounts(self, service):
        mounts = {}
        for source, target, *_ in (volume.split(":") for volume in service.get("volumes", [])):
            assert source[0] == "." or source in self._compose()["volumes"]
            mounts[target] = self.project / source if source[0] == "." else self.volume(source)
        for secret in service.get("secrets", []):
            mounts[f"/run/secrets/{secret}"] = self.project / self._compose()["secrets"][secret]["file"]
        assert all(source.exists() for source in mounts.values()), mounts
        return mounts

    def _localised(self, name, word):
        services = self._compose()["services"]
        mounts = self._mounts(services[name])
        for target, source in mounts.items():
            if f"{word}/".startswith(f"{target}/"):
                return f"{source}{word.removeprefix(target)}"
        assert not word.startswith("/"), f"{word} is on no volume of {name}"
        for peer in services:
            if re.search(rf"(^|@){peer}:\d", word):
                assert set(services[peer]["networks"]) & set(services[name]["networks"])
                return word.replace(f"{peer}:", f"{self.address(peer)}:")
        return word.replace("0.0.0.0", self.address(name)) if "0.0.0.0" in word else word

    def _start(self, name, command, streams):
        service = self._compose()["services"][name]
        env = {"PATH": self._path, **service.get("environment", {})}
        for file in service.get("env_file", []):
            if isinstance(file, dict):
                file, is_required = file["path"], file["required"]
                if not (is_required or (self.project / file).exists()):
                    continue
            env.update(line.split("=", 1) for line in (self.project / file).read_text().split())
        if command is None:
            return self._postgres.run(self.address(name), self._mounts(service), env, streams[1])
        if "cpod-home:/var/lib/cpod" in service["volumes"]:
            in_image = re.search(r"CPOD_HOME=(\S+)", (ROOT / "deploy" / "Dockerfile").read_text())[1]
            env["CPOD_HOME"] = self._localised(name, in_image)
        if command == service.get("healthcheck", {}).get("test", [])[1:]:  # Its loopback is its own address.
            command = [word.replace("127.0.0.1", self.address(name)) for word in command]
        program, *arguments = (self._localised(name, word) for word in command)
        if program == "cpod":
            return Forked(arguments, *streams, env=env, cwd=self.folder)
        if program == "cpod-keystore":
            return Forked(arguments, *streams, env=env, cwd=self.folder, become=become_keystore)
        if name == "postgres":
            program = self._postgres.program(program)
        stdin, stdout, stderr = streams
        return subprocess.Popen(
            [program, *arguments], stdin=stdin, stdout=stdout, stderr=stderr, env=env, cwd=self.folder
        )

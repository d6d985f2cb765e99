"""Drives the machine of env.yaml through labgrid's QEMUDriver, and prints what it answers."""

from labgrid import Environment

qemu = Environment("env.yaml").get_target().get_driver("QEMUDriver")
qemu.on()
qemu.expect("The guest is ready.", timeout=240)
qemu.expect("# ", timeout=240)
qemu.sendline("echo size=$(cat /sys/block/vda/size).")
print(qemu.expect(r"size=\d+\.", timeout=240)[2].group().decode())
print(qemu.monitor_command("query-status")["status"])
qemu.add_port_forward("tcp", "127.0.0.1", 2222, "", 22)
print("2222" in qemu.monitor_command("human-monitor-command", {"command-line": "info usernet"}))
qemu.off()

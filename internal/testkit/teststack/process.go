package teststack

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/cairn-search/cairn/internal/retry"
)

// Patience bounds every wait for a process or a condition. It is generous
// because test machines are often overloaded.
const Patience = 4 * time.Minute

// reaper leads the process group that every child joins. It kills the group
// when its input closes, which happens however this process ends.
var reaper = sync.OnceValues(func() (*exec.Cmd, error) {
	cmd := exec.Command("sh", "-c", "trap '' HUP INT TERM; read -r _; kill -s KILL 0")
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	_, err := cmd.StdinPipe() // cmd keeps it open
	return cmd, errors.Join(err, cmd.Start())
})

// Command is exec.CommandContext for a child that cannot outlive this process.
// The child sees env, and none of the caller's own CAIRN_*, AWS_* or NATS_*
// settings, so that a test never reaches a real deployment.
func Command(ctx context.Context, env []string, path string, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(ctx, path, args...)
	cmd.Env = append(slices.DeleteFunc(os.Environ(), isDeploymentSetting), env...)
	cmd.WaitDelay = 5 * time.Second
	if leader, err := reaper(); err != nil {
		cmd.Err = fmt.Errorf("start the reaper: %w", err)
	} else {
		cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true, Pgid: leader.Process.Pid}
	}
	return cmd
}

func isDeploymentSetting(setting string) bool {
	name, _, _ := strings.Cut(setting, "=")
	family, _, _ := strings.Cut(name, "_")
	return (family == "CAIRN" || family == "AWS" || family == "NATS") && name != "CAIRN_KERNELS" && name != "CAIRN_TOOLS"
}

// A Process is a child that can be killed, paused and started again. All its
// runs append their output to one log file.
type Process struct {
	logPath string
	env     []string
	argv    []string
	ready   func() error // nil when running is enough
	piped   bool
	latest  atomic.Pointer[run]
}

type run struct {
	cmd    *exec.Cmd
	alive  context.Context
	err    error // set before alive ends
	frozen atomic.Bool
}

// Spawn starts a program in the background.
func Spawn(logPath string, env []string, argv ...string) (*Process, error) {
	return spawn(logPath, env, nil, argv...)
}

// SpawnPiped is Spawn for a program whose file size a test will limit. It prints into a pipe, which has no size.
func SpawnPiped(logPath string, env []string, argv ...string) (*Process, error) {
	p := &Process{logPath: logPath, env: env, argv: argv, piped: true}
	return p, p.Start()
}

func spawn(logPath string, env []string, ready func() error, argv ...string) (*Process, error) {
	p := &Process{logPath: logPath, env: env, argv: argv, ready: ready}
	return p, p.Start()
}

// Start runs the program again after it ended. For a server it returns once
// the server answers, on the same ports and with the same data as before.
func (p *Process) Start() error {
	if p.Running() {
		return fmt.Errorf("%s is already running", p.argv[0])
	}
	log, err := os.OpenFile(p.logPath, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	if err != nil {
		return err
	}
	alive, end := context.WithCancel(context.Background())
	r := &run{cmd: Command(context.Background(), p.env, p.argv[0], p.argv[1:]...), alive: alive}
	var output io.Writer = log
	if p.piped {
		output = struct{ io.Writer }{log} // exec hands a child only a file that it can see
	}
	r.cmd.Stdout, r.cmd.Stderr = output, output
	err = r.cmd.Start()
	go func() {
		r.err = r.cmd.Wait() // which returns at once if it did not start
		log.Close()
		end()
	}()
	if err != nil {
		return err
	}
	p.latest.Store(r)
	if p.ready == nil {
		return nil
	}
	if err := p.Await(p.ready); err != nil {
		p.Kill()
		return err
	}
	return nil
}

// Await polls until check returns nil. It fails early if the process ends.
func (p *Process) Await(check func() error) error {
	if err := poll(p.latest.Load().alive, check); err != nil {
		return fmt.Errorf("%s (still running: %t): %w\n%s", p.argv[0], p.Running(), err, p.Tail())
	}
	return nil
}

// Eventually polls until check returns nil, or returns its last error after Patience.
func Eventually(check func() error) error { return poll(context.Background(), check) }

func poll(ctx context.Context, check func() error) error {
	return retry.Policy{First: 10 * time.Millisecond, Longest: 250 * time.Millisecond}.Do(ctx, retry.For(Patience, always), check)
}

func always(error) bool { return true }

// Running reports whether the process is alive, paused or not.
func (p *Process) Running() bool {
	r := p.latest.Load()
	return r != nil && r.alive.Err() == nil
}

// PID returns the process id of the latest run.
func (p *Process) PID() int { return p.latest.Load().cmd.Process.Pid }

// Signal sends a signal: SIGSTOP pauses the process and SIGCONT resumes it.
func (p *Process) Signal(sig syscall.Signal) error {
	r := p.latest.Load()
	if sig == syscall.SIGSTOP || sig == syscall.SIGCONT {
		r.frozen.Store(sig == syscall.SIGSTOP)
	}
	return r.cmd.Process.Signal(sig)
}

// awake reports whether the process is alive and not paused.
func (p *Process) awake() bool { return p.Running() && !p.latest.Load().frozen.Load() }

// Wait waits for the process to end by itself, and returns its exit error.
func (p *Process) Wait() error {
	r := p.latest.Load()
	select {
	case <-r.alive.Done():
		return r.err
	case <-time.After(Patience):
		p.Kill()
		return fmt.Errorf("%s still ran after %v", p.argv[0], Patience)
	}
}

// Stop sends SIGTERM and returns the exit error, which is nil for a clean stop.
func (p *Process) Stop() error {
	if err := p.Signal(syscall.SIGTERM); err != nil && !errors.Is(err, os.ErrProcessDone) {
		return err
	}
	return p.Wait()
}

// Kill sends SIGKILL and waits. It does nothing to a process that has ended, or to nil.
func (p *Process) Kill() {
	if p != nil && p.Running() {
		_ = p.Signal(syscall.SIGKILL)
		<-p.latest.Load().alive.Done()
	}
}

// Restart kills the process and starts it again.
func (p *Process) Restart() error {
	p.Kill()
	return p.Start()
}

// Log returns all that the process has printed.
func (p *Process) Log() string {
	data, err := os.ReadFile(p.logPath)
	if err != nil {
		return err.Error()
	}
	return string(data)
}

// Tail returns the end of the log.
func (p *Process) Tail() string {
	log := p.Log()
	return log[max(0, len(log)-4096):]
}

// The hand-offs of sfiber/rally.c, with the arguments and output of harness/harness.h.
package main

import (
	"fmt"
	"os"
	"runtime"
	"strconv"
	"syscall"
	"time"
)

func cpuTime() int64 {
	var usage syscall.Rusage
	if err := syscall.Getrusage(syscall.RUSAGE_SELF, &usage); err != nil {
		panic(err)
	}
	return usage.Utime.Nano() + usage.Stime.Nano()
}

// Unless they are pinned, Go is free to run both goroutines on one thread, and mostly does.
func rally(count int64, threads int, pinned bool) {
	runtime.GOMAXPROCS(threads)
	there, back := make(chan int64), make(chan int64)
	go func() {
		if pinned {
			runtime.LockOSThread()
		}
		for number := range there {
			back <- number + 1
		}
	}()
	if pinned {
		runtime.LockOSThread()
	}

	var number int64
	startedCPU, started := cpuTime(), time.Now()
	for number < count {
		there <- number + 1
		number = <-back
	}
	elapsed, cpu := time.Since(started).Nanoseconds(), cpuTime()-startedCPU
	fmt.Printf("time %d %d\ntime-cpu %d %d\n", elapsed, number, cpu, number)
}

func main() {
	workloads := map[string]func(int64){
		"channel":        func(count int64) { rally(count, 1, false) },
		"channel-across": func(count int64) { rally(count, 2, false) },
		"channel-pinned": func(count int64) { rally(count, 2, true) },
	}
	if len(os.Args) == 3 && workloads[os.Args[1]] != nil {
		if count, err := strconv.ParseInt(os.Args[2], 10, 64); err == nil && count > 0 {
			workloads[os.Args[1]](count)
			return
		}
	}
	fmt.Fprintln(os.Stderr, "Usage: goroutines channel|channel-across|channel-pinned COUNT")
	os.Exit(2)
}

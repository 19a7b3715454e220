// The server of server.h with Go's net package: a goroutine for each connection.
package main

import (
	"fmt"
	"log"
	"net"
	"runtime"
)

var reply = []byte("HTTP/1.1 200 OK\r\nContent-Length: 13\r\n\r\nHello, world\n")

func answer(connection net.Conn) {
	defer connection.Close()
	request := make([]byte, 1024)
	for {
		if _, err := connection.Read(request); err != nil {
			return
		}
		if _, err := connection.Write(reply); err != nil {
			return
		}
	}
}

func main() {
	runtime.GOMAXPROCS(1)
	listener, err := net.Listen("tcp4", "127.0.0.1:0")
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(listener.Addr().(*net.TCPAddr).Port)
	for {
		connection, err := listener.Accept()
		if err != nil {
			log.Fatal(err)
		}
		go answer(connection)
	}
}

// Runs a PDS and a PLC directory until standard input ends. The first line of output has their addresses.
import dns from 'node:dns'
import { Server } from 'node:net'

const LOOPBACK = '127.0.0.1'

// Neither server can be told a host, and their admin password is public, so every listener is put on loopback.
const { listen } = Server.prototype
Server.prototype.listen = function (...given) {
  const port = given[0]?.port ?? given[0]
  return listen.call(this, { port, host: LOOPBACK }, ...given.filter((it) => it instanceof Function))
}

// No name but this machine's resolves, so that nothing done here can reach the real network.
const { lookup } = dns
dns.lookup = (name, ...rest) =>
  ['localhost', LOOPBACK].includes(name)
    ? lookup(LOOPBACK, ...rest)
    : process.nextTick(rest.at(-1), Object.assign(new Error(`${name} is not local`), { code: 'ENOTFOUND' }))

const { TestNetworkNoAppView } = await import('@atproto/dev-env')
const { pds, plc } = await TestNetworkNoAppView.create()
console.log(JSON.stringify({ pds: pds.url, plc: plc.url }))
process.stdin.on('end', () => process.exit()).resume()

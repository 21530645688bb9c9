import { freePort } from './ports.ts';
import { type RedisOptions, type RedisServer, startRedis } from './redis.ts';
import { until } from './until.ts';

interface Address {
  host: string;
  port: number;
}

export interface SentinelGroup {
  /** The server that starts as master. */
  master: RedisServer;
  replica: RedisServer;
  sentinels: RedisServer[];
  /** For `new Redis(group.options)`. */
  options: { name: string; sentinels: Address[] };
  /** The server that the sentinels name as master now. */
  currentMaster(): Promise<RedisServer>;
}

export interface RedisCluster {
  masters: RedisServer[];
  /** For `new Cluster(cluster.addresses)`. */
  addresses: Address[];
  /** Resolves once it has caught up, and every master knows that it may take over. */
  addReplica(master: RedisServer): Promise<RedisServer>;
}

const SLOTS = 16_384;
const address = ({ host, port }: RedisServer): Address => ({ host, port });
const three = (start: () => Promise<RedisServer>): Promise<RedisServer[]> => Promise.all([start(), start(), start()]);

/** A master, its replica and three sentinels, ready to fail over about a second after the master is killed. */
export async function startSentinelGroup(options: Pick<RedisOptions, 'aof'> = {}): Promise<SentinelGroup> {
  const name = 'main';
  const config = 'repl-diskless-sync-delay 0';
  const master = await startRedis({ ...options, config });
  const replica = await startRedis({ ...options, config: `${config}\nreplicaof ${master.host} ${master.port}` });
  await until(async () => (await replica.cli('info', 'replication')).includes('master_link_status:up'));

  const watch = [
    `sentinel monitor ${name} ${master.host} ${master.port} 2`,
    `sentinel down-after-milliseconds ${name} 1000`,
    `sentinel failover-timeout ${name} 3000`,
  ].join('\n');
  const sentinels = await three(() => startRedis({ config: watch, args: ['--sentinel'] }));
  for (const sentinel of sentinels) {
    await until(async () => (await sentinel.cli('info', 'sentinel')).includes('slaves=1,sentinels=3'));
  }

  async function currentMaster(): Promise<RedisServer> {
    const reply = await sentinels[0]!.cli('sentinel', 'get-master-addr-by-name', name);
    return reply.endsWith(`\n${master.port}`) ? master : replica;
  }
  return { master, replica, sentinels, options: { name, sentinels: sentinels.map(address) }, currentMaster };
}

/** Three masters, each with a third of the slots. */
export async function startCluster(options: Pick<RedisOptions, 'aof'> = {}): Promise<RedisCluster> {
  const busPorts = new Map<RedisServer, number>();
  const start = async () => {
    const busPort = await freePort();
    const config = `cluster-enabled yes\ncluster-port ${busPort}\nrepl-diskless-sync-delay 0`;
    const server = await startRedis({ ...options, config });
    busPorts.set(server, busPort);
    return server;
  };
  const masters = await three(start);
  const boundary = (index: number) => Math.round((index * SLOTS) / masters.length);
  for (const [index, master] of masters.entries()) {
    await master.cli('cluster', 'set-config-epoch', index + 1);
    await master.cli('cluster', 'addslotsrange', boundary(index), boundary(index + 1) - 1);
  }
  for (const [index, master] of masters.entries()) {
    const next = masters[(index + 1) % masters.length]!;
    await master.cli('cluster', 'meet', next.host, next.port, busPorts.get(next)!);
  }
  for (const master of masters) {
    await until(async () => (await master.cli('cluster', 'info')).includes('cluster_state:ok'));
  }

  async function addReplica(master: RedisServer): Promise<RedisServer> {
    const [replica, id] = await Promise.all([start(), master.cli('cluster', 'myid')]);
    for (const each of masters) await replica.cli('cluster', 'meet', each.host, each.port, busPorts.get(each)!);
    await until(() => replica.cli('cluster', 'replicate', id).catch(() => false));
    await until(async () => (await replica.cli('info', 'replication')).includes('master_link_status:up'));
    for (const each of masters) await until(() => each.cli('cluster', 'replicas', id), { timeout: 30_000 });
    return replica;
  }
  return { masters, addresses: masters.map(address), addReplica };
}

import { Injectable, type OnApplicationBootstrap, type OnModuleDestroy } from '@nestjs/common';

/** Stands in for a mail server: it prints what it is given, and is busy the first time. */
@Injectable()
export class Smtp implements OnApplicationBootstrap, OnModuleDestroy {
  private calls = 0;

  onApplicationBootstrap() {
    console.log('smtp: connected');
  }

  send(to: string) {
    this.calls++;
    if (this.calls === 1) throw new Error('the mail server is busy');
    console.log(`smtp: sent a welcome to ${to}`);
  }

  onModuleDestroy() {
    console.log('smtp: closed');
  }
}

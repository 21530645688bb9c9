import { Injectable } from '@nestjs/common';
import { type JobContext, JobReactor } from 'job-reactor';
import { Job } from 'job-reactor/nestjs';
import { Smtp } from './smtp.js';

@Injectable()
export class Mail {
  constructor(
    private readonly jr: JobReactor,
    private readonly smtp: Smtp,
  ) {}

  /** Waits for the job's result. A request handler would use `enqueue`, and answer at once. */
  welcome(to: string): Promise<string> {
    return this.jr.call('send_mail', { to });
  }

  @Job('send_mail', { maxAttempts: 3, backoff: '100ms' })
  send(args: { to: string }, ctx: JobContext): string {
    this.smtp.send(args.to);
    return `delivered on attempt ${ctx.attempt}`;
  }
}
